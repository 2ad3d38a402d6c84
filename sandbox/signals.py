"""Waiting for a sandbox, and making signals behave as they would without keylease."""

import contextlib
import os
import signal
from collections.abc import Callable, Mapping, Sequence

from keylease.errors import SandboxError
from sandbox.spec import Sandbox

_PASSED_ON = frozenset(
    {
        signal.SIGHUP,
        signal.SIGINT,
        signal.SIGQUIT,
        signal.SIGTERM,
        signal.SIGUSR1,
        signal.SIGUSR2,
        signal.SIGWINCH,
    }
)
_SI_KERNEL = 0x80


def held() -> set[signal.Signals]:
    """One that was ignored when keylease started, as under nohup, stays ignored for the command too."""
    return {signal.SIGCHLD, *(each for each in _PASSED_ON if signal.getsignal(each) != signal.SIG_IGN)}


def hold() -> None:
    """Call before any thread starts. From then on these signals only queue, for `wait`."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_BLOCK, held())


def interruption() -> int | None:
    """A signal that would have ended keylease, had it not been held."""
    return min((signal.sigpending() & held()) - {signal.SIGCHLD, signal.SIGWINCH}, default=None)


def check_not_interrupted() -> None:
    """Call just before the command starts: a Ctrl-C from before then would never reach it."""
    if interruption():
        raise SandboxError("interrupted")


def wait(sandbox: Sandbox, until: Callable[[], bool]) -> int | None:
    """The command's status, or None if `until` came true first. It is asked again after each SIGCHLD."""
    while (status := sandbox.poll()) is None and not until():
        received = signal.sigwaitinfo(held())
        if received.si_signo != signal.SIGCHLD:
            # A terminal signals its whole foreground group, except that a hang-up goes to the leader alone.
            is_for_leader = received.si_signo == signal.SIGHUP and os.getsid(0) == os.getpid()
            sandbox.deliver(
                received.si_signo, from_terminal=received.si_code == _SI_KERNEL and not is_for_leader
            )
    return status


class Child:
    """A process that gets exactly the descriptors given, besides the standard streams."""

    def __init__(
        self, argv: Sequence[str], env: Mapping[str, str], descriptors: Mapping[int, int], *, keep_held: bool
    ) -> None:
        for inherited in map(int, os.listdir("/proc/self/fd")):
            if inherited > 2:
                with contextlib.suppress(OSError):  # the listing's own descriptor
                    os.set_inheritable(inherited, False)
        self.pid = os.posix_spawn(
            argv[0],
            list(argv),
            env,
            file_actions=[(os.POSIX_SPAWN_DUP2, source, target) for target, source in descriptors.items()],
            setsigmask=held() if keep_held else (),
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # Python ignores these
        )
        self._status: int | None = None

    def poll(self, flags: int = os.WNOHANG) -> int | None:
        if self._status is None and (result := os.waitpid(self.pid, flags))[0]:
            code = os.waitstatus_to_exitcode(result[1])
            self._status = 128 - code if code < 0 else code
        return self._status

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)
            self.poll(0)
