"""Looking at processes. Nothing here signals one."""

import contextlib
import re
from pathlib import Path


def running_with(text):
    """The command lines that hold the text."""
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            found.append(path.read_bytes())
    return [line for line in found if text.encode() in line]


def peak_memory(pid):
    """In MiB."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024
