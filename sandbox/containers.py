"""An image in a Docker or Podman container, with the same capture as a bubblewrap sandbox.

The image can't be relied on to hold anything, and the user may have no right to enter its namespaces. So a
holder container comes first: an empty image running the host's Python, which opens the proxy's sockets. The
plugin's container then joins the holder's network and process namespaces.
"""

import csv
import io
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from keylease.config.plugins import Container
from keylease.config.schema import default_state_dir
from keylease.errors import SandboxError
from sandbox import environment, images, listen, mounts, seccomp, signals, system
from sandbox.spec import Spec

_HOLDER_IMAGE = "localhost/keylease-holder:1"
_START_TIMEOUT = 120
_COMMON = ("--rm", "--pull=never", "--cap-drop=ALL", "--security-opt=no-new-privileges", "--log-driver=none")
# Both engines copy the host's proxy settings into a container, passwords included.
_PROXY_VARIABLES = [
    spell(f"{n}_proxy") for n in ("http", "https", "ftp", "all", "no") for spell in (str, str.upper)
]
# Outlives keylease, however it dies: waits for the pipe to close, then removes the containers and the folder.
_SWEEPER = 'read -r _; "$0" rm --force --volumes "$1"; "$0" rm --force "$1-holder"; rm -rf -- "$2"'


class ContainerSandbox:
    def __init__(self, spec: Spec, image: str, settings: Container) -> None:
        self._engine = _find_engine(settings.engine, spec.helper_path)
        self._env = os.environ | {"PATH": spec.helper_path}
        self._name = f"keylease-{secrets.token_hex(8)}"
        plan = mounts.plan(read=spec.read, write=spec.write, hidden=spec.hidden, frozen=spec.frozen)
        mounts.check_room(plan, generated := environment.files(spec))
        self.covered = [mount.path for mount in plan if mount.kind == "cover"]
        found = self._inspect(image)
        images.check_settings(found)
        self._is_podman = "ManifestType" in found  # its name does not tell: `docker` may be Podman
        image_env = dict(entry.partition("=")[::2] for entry in found["Config"].get("Env") or ())
        # Out of the reach of a run that has `--write /tmp`.
        private = default_state_dir() if os.access(default_state_dir(), os.W_OK) else None
        self._folder = Path(tempfile.mkdtemp(prefix="keylease-", dir=private))
        self._child: signals.Child | None = None
        self._channel: socket.socket | None = None
        self._sweeper = subprocess.Popen(
            ["/bin/sh", "-c", _SWEEPER, self._engine, self._name, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=self._env,
            start_new_session=True,
        )
        try:
            if targets := {mount.path for mount in plan if mount.kind != "link"}:
                links = images.remembered_links(found["Id"], lambda: self._links_in(found["Id"]))
                images.check_mounts(links, found["Config"].get("Volumes") or (), generated, targets)
            self.sockets = self._start_holder(sorted(spec.ports))
            options = [*self._options(spec, settings, image_env), *self._mounts(plan, generated)]
            argv = [self._engine, "run", *_COMMON, *options, found["Id"], *spec.command]
            # `--env NAME` for a name that the client does not have leaves it unset in the container.
            env = {name: value for name, value in self._env.items() if name not in _PROXY_VARIABLES}
            signals.check_not_interrupted()
            self._child = signals.Child(argv, env, spec.stdio, keep_held=False)
        except BaseException:
            self.close()
            raise

    def poll(self) -> int | None:
        assert self._child
        return self._child.poll()

    def deliver(self, signal_number: int, *, from_terminal: bool) -> None:
        # The engine's client has had the terminal's signals itself, and passes them on.
        if from_terminal or self._child is None:
            return
        if self._ask("kill", f"--signal={signal_number}", self._name).returncode:
            os.kill(self._child.pid, signal_number)  # the container has not started yet

    def close(self) -> None:
        if self._child:
            self._child.kill()
        if self._channel:
            self._channel.close()
        self._sweeper.communicate()

    def _ask(self, *arguments: str, given: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        return subprocess.run([self._engine, *arguments], input=given, capture_output=True, env=self._env)

    def _require(self, *arguments: str, given: bytes = b"") -> bytes:
        result = self._ask(*arguments, given=given)
        if result.returncode:
            said = result.stderr.decode(errors="replace").strip()
            raise SandboxError(f"`{Path(self._engine).name} {arguments[0]}` failed: {said}")
        return result.stdout

    def _inspect(self, image: str) -> Any:
        found = self._ask("image", "inspect", image)
        if found.returncode:
            self._require("pull", "--quiet", image)
        return json.loads(self._require("image", "inspect", image) if found.returncode else found.stdout)[0]

    def _links_in(self, image_id: str) -> dict[str, str]:
        """From a container that is never started."""
        self._require("create", "--pull=never", "--network=none", f"--name={self._name}", image_id, "none")
        export = [self._engine, "export", self._name]
        with subprocess.Popen(export, stdout=subprocess.PIPE, env=self._env) as process:
            assert process.stdout
            links = images.links_in(process.stdout)
            process.communicate()
        if process.returncode or links is None:
            raise SandboxError(f"`{Path(self._engine).name} export` failed, so the image can't be checked")
        self._require("rm", "--volumes", self._name)
        return links

    def _start_holder(self, ports: list[int]) -> list[socket.socket]:
        if self._ask("image", "inspect", _HOLDER_IMAGE).returncode:
            self._require("import", "-", _HOLDER_IMAGE, given=bytes(10240))  # an empty tar archive
        python = os.path.realpath(sys.executable)
        shared = {path for path in (*system.PROGRAMS, sys.base_prefix, python) if os.path.exists(path)}
        outermost = [p for p in sorted(shared) if shared.isdisjoint(map(str, Path(p).parents))]
        with _listening_in(self._folder, "channel") as server:
            # The holder may be another user. The folder around the socket keeps everyone else out.
            (self._folder / "channel").chmod(0o666)
            self._require(
                *(
                    "run",
                    *_COMMON,
                    "--detach",
                    f"--name={self._name}-holder",
                    "--network=none",
                    "--read-only",
                ),
                *("--cap-add=NET_ADMIN", "--cap-add=NET_BIND_SERVICE", "--cap-add=DAC_OVERRIDE"),
                *(_bind(os.path.realpath(path), path) for path in outermost),
                _bind(self._folder / "channel", "/channel"),
                *(_HOLDER_IMAGE, python, "-I", "-S", "-c", Path(listen.__file__).read_text(), "/channel"),
                *map(str, ports),
            )
            server.settimeout(_START_TIMEOUT)
            try:
                self._channel, _ = server.accept()
            except TimeoutError:
                raise SandboxError("the container engine must run on this machine, not in a VM") from None
        if (sockets := listen.receive_listeners(self._channel, ports)) is None:
            raise SandboxError("can't listen inside the container's network")
        return sockets

    def _options(self, spec: Spec, settings: Container, image_env: dict[str, str]) -> Iterator[str]:
        holder = f"container:{self._name}-holder"
        profile = self._folder / "seccomp.json"
        profile.write_text(json.dumps(seccomp.container_profile(unix_sockets=spec.unix_sockets)))
        yield from (f"--name={self._name}", f"--network={holder}", f"--pid={holder}", "--interactive")
        yield from (f"--security-opt=seccomp={profile}", "--no-healthcheck", f"--pids-limit={settings.pids}")
        if self._is_podman:  # an image whose command is `init` would get a writable cgroup
            yield from ("--systemd=false", "--sdnotify=ignore", "--env-host=false")
        if not spec.stdio and all(map(os.isatty, (0, 1, 2))):
            yield from (
                "--tty",
                "--detach-keys=" if self._is_podman else "--detach-keys=ctrl-_,ctrl-^,ctrl-_",
            )
        if settings.memory:
            yield from (f"--memory={settings.memory:d}", f"--memory-swap={settings.memory:d}")
        chosen = {"cpus": settings.cpus, "runtime": settings.runtime, "user": settings.user}
        yield from (f"--{name}={value}" for name, value in chosen.items() if value)
        env = environment.variables(spec, image_env)
        yield from (f"--env={name}={value}" for name, value in env.items())
        yield from (f"--env={name}" for name in _PROXY_VARIABLES if name not in env)

    def _mounts(self, plan: list[mounts.Mount], generated: dict[str, bytes]) -> Iterator[str]:
        """An engine can only bind, so made-up folders and files are built on the host first."""
        built: dict[Path, Path] = {}
        for index, (kind, path, target) in enumerate(plan):
            source = {"folder": self._folder / str(index), "cover": Path("/dev/null")}.get(kind, path)
            place = built[path.parent] / path.name if path.parent in built else None
            if kind == "link":
                if place:
                    place.symlink_to(target)
                continue
            if kind == "entry" and not (os.path.lexists(path) and _is_plain(path)):
                continue
            if place:
                _make(place, None if path.is_dir() else b"")
            if kind == "folder":
                _make(source, None)
                built[path] = source
            yield _bind(source, path, writable=kind == "write")
        for index, (name, content) in enumerate(generated.items()):
            _make(self._folder / f"file-{index}", content)
            yield _bind(self._folder / f"file-{index}", name)


def _find_engine(name: str | None, search_path: str) -> str:
    names = [name] if name else ["docker", "podman"]
    if found := next(filter(None, (shutil.which(each, path=search_path) for each in names)), None):
        return found
    raise SandboxError(f"an image needs a container engine; install {' or '.join(names)}")


def _listening_in(folder: Path, name: str) -> socket.socket:
    """By way of a descriptor, since a socket's path may be only 107 bytes long."""
    descriptor = os.open(folder, os.O_PATH)
    try:
        return socket.create_server(f"/proc/self/fd/{descriptor}/{name}", family=socket.AF_UNIX)
    finally:
        os.close(descriptor)


def _make(path: Path, content: bytes | None) -> None:
    """A file, or with no content a folder, that any user of the image can read."""
    if content is None:
        path.mkdir()
    else:
        path.write_bytes(content)
    path.chmod(0o755 if content is None else 0o644)


def _is_plain(path: Path | str) -> bool:
    """An engine alters other names on the way, and would then mount what bears the altered one."""
    return not re.search(r"[\x00-\x1f\x7f\ud800-\udfff]|\s\Z", str(path))


def _bind(source: Path | str, target: Path | str, *, writable: bool = False) -> str:
    if not (_is_plain(source) and _is_plain(target)):
        raise SandboxError(f"{str(target)!a} can't be mounted: its name is not plain UTF-8 text; rename it")
    # The option is a line of CSV, so a comma in a file's name can't add fields to it.
    line = io.StringIO()
    csv.writer(line).writerow(
        ["type=bind", f"source={source}", f"target={target}", *["readonly"] * (not writable)]
    )
    return f"--mount={line.getvalue().removesuffix('\r\n')}"
