"""One measurement each. Only answers with status 200 count."""

import re
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from benchmarks.rig import DOWNLOAD_SIZE, HOST, Rig

SEARCH, BODY = f"https://{HOST}/v1/search", '{"filters": {"status": "settled"}, "limit": 50}'
CURL = ("sh", "-c", f"curl -fsS --oauth2-bearer $API_TOKEN --json '{BODY}' {SEARCH}")


def requests_a_second(rig: Rig, proxy: str, *flags: object) -> float:
    report = rig.output(
        "hey", "-x", proxy, "-m", "POST", "-T", "application/json", "-d", BODY, "-c", 32, *flags, SEARCH
    )
    good, seconds = re.search(r"\[200\]\s+(\d+)", report), re.search(r"Total:\s+([\d.]+)", report)
    if not good or not seconds:
        raise SystemExit(f"no request succeeded:\n{report[-1000:]}")
    return int(good[1]) / float(seconds[1])


def megabytes_a_second(rig: Rig, proxy: str) -> float:
    form = "%{http_code} %{size_download} %{time_total}"
    status, size, seconds = rig.output(
        "curl", "-ksS", "--http1.1", "-x", proxy, "-o", "/dev/null", "-w", form, f"https://{HOST}/download"
    ).split()
    if (status, int(size)) != ("200", DOWNLOAD_SIZE):
        raise SystemExit(f"the download gave status {status} and {size} bytes")
    return int(size) / float(seconds) / 1e6


def seconds_to_run(rig: Rig, command: Sequence[object], attempts: int) -> float:
    (folder := rig.folder / "empty").mkdir(exist_ok=True)
    began = time.perf_counter()
    try:
        rig.output(*command, cwd=folder)
    except SystemExit as failure:
        if attempts == 1:
            raise
        print(f"not counted: {failure}".strip())
        return seconds_to_run(rig, command, attempts - 1)
    return time.perf_counter() - began


def cpu_ticks() -> tuple[int, int]:
    """All of the machine's so far, and those that a hypervisor gave to others."""
    ticks = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks), ticks[7]


def medians(rounds: int, contenders: Mapping[str, Callable[[], float]]) -> dict[str, float]:
    """Each round measures each in turn, so that the machine's moods fall on all alike. The first warms up."""
    samples = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds + 1)][1:]
    return {name: statistics.median(sample[name] for sample in samples) for name in contenders}
