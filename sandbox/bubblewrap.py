"""A host command in a bubblewrap sandbox."""

import contextlib
import fcntl
import json
import os
import select
import shutil
import signal
import socket
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from keylease.errors import SandboxError
from sandbox import environment, mounts, remedies, seccomp, signals, system
from sandbox.helper import Helper
from sandbox.mounts import Mount
from sandbox.paths import is_inside, real
from sandbox.programs import Program
from sandbox.spec import Spec

# Runs inside the finished sandbox: says so on descriptor 3, and starts the command only when answered.
# If keylease has died by then, the read fails and nothing runs.
_GATE = 'echo >&3 && read -r _ <&3 && exec "$@" 3<&-'
_CAP_SETGID_AND_SETUID = 1 << 6 | 1 << 7
_MAX_ARGUMENTS = 9000  # bubblewrap's own limit, which counts the command's too
_BIND = {"read": "--ro-bind", "entry": "--ro-bind-try", "write": "--bind"}


class Bubblewrap:
    def __init__(self, spec: Spec) -> None:
        bwrap = shutil.which("bwrap", path=spec.helper_path)
        if bwrap is None:
            raise SandboxError("bubblewrap is missing; install the package `bubblewrap`")
        self._descriptors: list[int] = []
        self._init: tuple[int, int] | None = None
        # Sharing / would share everything, and it is where some launchers happen to start.
        is_shared = real(spec.workdir) == Path("/") or is_inside([real(spec.workdir)], spec.write)
        workdir, spec = [] if is_shared else [spec.workdir], replace(spec, workdir=real(spec.workdir))
        program = Program(spec.command[0], spec.workdir, spec.helper_path)
        plan = mounts.plan(
            system=[*system.paths(), *program.paths],
            read=[*workdir, *spec.read],
            write=spec.write,
            hidden=spec.hidden,
            frozen=spec.frozen,
        )
        generated = environment.files(spec) | system.accounts()
        mounts.check_room(plan, generated)
        self.covered = [mount.path for mount in plan if mount.kind == "cover"]
        identities = {mount: _identity(mount.path) for mount in plan if mount.kind != "link"}

        gate, their_gate = socket.socketpair()
        helper = Helper(sorted(spec.ports), gate, their_gate)
        info, their_info = os.pipe()
        options = [*self._options(spec, plan, generated), "--info-fd", self._pass(their_info)]
        if maps_everyone := _can_map_everyone():
            options += ["--userns-block-fd", "3"]  # bubblewrap leaves this one open, and the gate closes it
        options_file = self._pass_data(b"".join(os.fsencode(option) + b"\0" for option in options))
        argv = [bwrap, "--args", options_file, "/bin/sh", "-c", _GATE, "sh", *_command(spec, program, plan)]
        if (excess := len(argv) + len(options) - _MAX_ARGUMENTS) > 0:
            raise SandboxError(
                f"the command has {len(spec.command)} arguments, {excess} more than bubblewrap can take "
                "with these folders shared; pass a long list in a file or on standard input"
            )
        passed = {**spec.stdio, 3: their_gate.fileno(), **{each: each for each in self._descriptors}}
        # Held signals stay blocked in bubblewrap, which would otherwise die of the command's Ctrl-C.
        self._child = signals.Child(argv, {}, passed, keep_held=True)
        for descriptor in (*self._descriptors, their_gate.detach()):
            os.close(descriptor)

        with gate, open(info, "rb") as info_file:
            try:
                pid = json.loads(info_file.read() or "{}").get("child-pid")
                if pid and maps_everyone:
                    _map_everyone(pid)
                    gate.send(b"\n")
                if not gate.recv(1):
                    _check_unchanged(identities, inside="")
                    raise SandboxError(remedies.after_bubblewrap_failed(bwrap))
                self._init = pid, os.pidfd_open(pid)
                bound = {mount: identity for mount, identity in identities.items() if mount.kind in _BIND}
                _check_unchanged(bound, inside=f"/proc/{pid}/root")
                self.sockets = helper.open_listeners(pid)
                signals.check_not_interrupted()
                gate.send(b"\n")
            except BaseException:
                self.close()
                raise

    def poll(self) -> int | None:
        return self._child.poll()

    def deliver(self, signal_number: int, *, from_terminal: bool) -> None:
        # With a terminal, the command is in keylease's process group, and has been told already.
        if not from_terminal and self._init and (pid := _command_pid(self._init[0])):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal_number)

    def close(self) -> None:
        if self._init:
            # The kernel ends a PID namespace with its first process, and reports that one's end last.
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._init[1], signal.SIGKILL)
            select.select([self._init[1]], [], [], 10)
        self._child.kill()

    def _options(self, spec: Spec, plan: list[Mount], generated: dict[str, bytes]) -> Iterator[str]:
        yield from ("--unshare-all", "--unshare-user", "--die-with-parent", "--cap-drop", "ALL")
        # Only a terminal needs the command in keylease's process group.
        has_terminal = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[4] != "0"
        yield from () if has_terminal else ("--new-session",)
        yield from ("--hostname", "sandbox", "--proc", "/proc", "--dev", "/dev")
        for folder in ("/tmp", "/var/tmp", system.HOME):
            yield from ("--tmpfs", folder)
        for kind, path, target in plan:
            if str(path) in generated:
                continue
            if kind == "link":
                yield from ("--symlink", target, str(path))
            elif kind == "folder":
                yield from ("--tmpfs", str(path))
            elif kind == "cover":  # not an empty file, which `git commit -a` would take for an erased one
                yield from ("--ro-bind", "/dev/null", str(path))
            else:
                yield from (_BIND[kind], str(path), str(path))
        for name, content in generated.items():
            yield from ("--ro-bind-data", self._pass_data(content), name)
        for folder in ("/", "/proc", *(str(mount.path) for mount in plan if mount.kind == "folder")):
            yield from ("--remount-ro", folder)
        syscall_filter = self._pass_data(b"")
        seccomp.write_filter(
            int(syscall_filter), unix_sockets=spec.unix_sockets, shares_process_group=has_terminal
        )
        os.lseek(int(syscall_filter), 0, os.SEEK_SET)
        yield from ("--seccomp", syscall_filter, "--chdir", str(spec.workdir))

    def _pass_data(self, content: bytes) -> str:
        descriptor = os.memfd_create("keylease")
        os.pwrite(descriptor, content, 0)
        return self._pass(descriptor)

    def _pass(self, descriptor: int) -> str:
        """Hands a descriptor over to bubblewrap, under a number that is clear of the gate's."""
        self._descriptors.append(fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, 10))
        os.close(descriptor)
        return str(self._descriptors[-1])


def _command(spec: Spec, program: Program, plan: list[Mount]) -> list[str]:
    """`env` unblocks the held signals, and exits with 126 or 127 as a shell would."""
    in_view = [mount.path for mount in plan]
    search_path = [
        entry
        for entry in dict.fromkeys([*program.search_path, "/usr/local/bin", "/usr/bin", "/bin"])
        if any(Path(entry).is_relative_to(path) or path.parent == Path(entry) for path in in_view)
    ]
    base = {"PATH": ":".join(search_path), "HOME": system.HOME, "USER": "sandbox", "PWD": str(spec.workdir)}
    if Path("/tmp") in in_view:  # the host's, which may be read-only
        base["TMPDIR"] = "/var/tmp"
    assignments = [f"{name}={value}" for name, value in environment.variables(spec, base).items()]
    unblock = "--default-signal=" + ",".join(each.name for each in signals.held())
    # env would take a program with '=' in its name for one more variable.
    start = ["/bin/sh", "-c", 'exec "$@"', "sh"] if "=" in spec.command[0] else []
    return ["/usr/bin/env", "-i", unblock, *assignments, *start, *spec.command]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = path.lstat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _check_unchanged(identities: dict[Mount, tuple[int, int] | None], *, inside: str) -> None:
    """Another sandbox with write access could have swapped a path for a link since it was planned."""
    for (kind, path, _), planned in identities.items():
        allowed = (planned, None) if kind == "entry" else (planned,)
        if path.parts[1] != "etc" and _identity(Path(f"{inside}{path}")) not in allowed:
            raise SandboxError(f"{path} changed while the sandbox was being built; try again")


def _can_map_everyone() -> bool:
    effective = int(Path("/proc/self/status").read_text().partition("CapEff:")[2].split()[0], 16)
    return os.getuid() == 0 and effective & _CAP_SETGID_AND_SETUID == _CAP_SETGID_AND_SETUID


def _map_everyone(pid: int) -> None:
    """With root alone mapped, bubblewrap could not reach a folder in another user's home, as under sudo."""
    for name in ("uid_map", "gid_map"):
        ranges = (line.split() for line in Path("/proc/self", name).read_text().splitlines())
        Path(f"/proc/{pid}/{name}").write_text(
            "".join(f"{first} {first} {count}\n" for first, _, count in ranges)
        )


def _command_pid(init: int) -> int | None:
    """The host's number for process 2 of the sandbox."""
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            fields = dict(line.split(b":", 1) for line in status.read_bytes().split(b"\n") if b":" in line)
            if int(fields[b"PPid"]) == init and fields[b"NSpid"].split()[-1] == b"2":
                return int(status.parent.name)
    return None
