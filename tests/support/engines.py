"""Docker and Podman with storage of their own, so that the machine's images and containers are untouched."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.support.raw import eventually

_PODMAN = """\
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
tmp_dir = "{folder}/tmp"
"""
_STORAGE = '[storage]\ndriver = "vfs"\ngraphroot = "{folder}/data"\nrunroot = "{folder}/run"\n'


class Engine:
    def __init__(self, name, env):
        self.name, self.env = name, env

    def __call__(self, *arguments, **options):
        command = [self.name, *map(str, arguments)]
        return subprocess.run(
            command, env=os.environ | self.env, check=True, stdout=subprocess.PIPE, **options
        ).stdout.decode()

    def containers(self):
        return self("ps", "--all", "--quiet").split()


@contextlib.contextmanager
def started(name):
    assert os.getuid() == 0, "the container tests start their own engines, which takes root"
    # Not pytest's folder: a socket's path has to be short.
    with tempfile.TemporaryDirectory(prefix="engine-", ignore_cleanup_errors=True) as folder_name:
        folder = Path(folder_name)
        with (_docker if name == "docker" else _podman)(folder) as env:
            yield Engine(name, env)


@contextlib.contextmanager
def _podman(folder):
    (folder / "containers.conf").write_text(_PODMAN.format(folder=folder))
    (folder / "storage.conf").write_text(_STORAGE.format(folder=folder))
    yield {
        "CONTAINERS_CONF": f"{folder}/containers.conf",
        "CONTAINERS_STORAGE_CONF": f"{folder}/storage.conf",
    }


@contextlib.contextmanager
def _docker(folder):
    runtimes = {"runsc": {"path": shutil.which("runsc"), "runtimeArgs": ["--network=host"]}}
    (folder / "daemon.json").write_text(json.dumps({"runtimes": runtimes}))
    # The client adds these to every container unless it is stopped.
    (folder / "config.json").write_text(
        json.dumps({"proxies": {"default": {"httpsProxy": "http://u:canary@proxy.test"}}})
    )
    env = {"DOCKER_HOST": f"unix://{folder}/socket", "DOCKER_CONFIG": str(folder)}
    command = [
        "dockerd",
        "--iptables=false",
        "--ip6tables=false",
        "--ip-forward=false",
        "--ip-masq=false",
        "--bridge=none",
    ]
    command += [f"--data-root={folder}/data", f"--exec-root={folder}/run", f"--pidfile={folder}/pid"]
    command += [f"--config-file={folder}/daemon.json", "--storage-driver=vfs", f"--host={env['DOCKER_HOST']}"]
    with (folder / "log").open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as daemon:
        try:
            eventually(
                lambda: daemon.poll() is not None or b"API listen on" in (folder / "log").read_bytes(), 90
            )
            assert daemon.poll() is None, (folder / "log").read_text()
            yield env
        finally:
            daemon.terminate()
