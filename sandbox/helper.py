"""A short-lived fork of keylease that does what keylease itself can't while a bubblewrap sandbox is built."""

import contextlib
import fcntl
import os
import select
import signal
import socket

from keylease.errors import SandboxError
from sandbox import listen, remedies

_NS_GET_USERNS = 0xB701


class Helper:
    def __init__(self, ports: list[int], gate: socket.socket, their_gate: socket.socket) -> None:
        """Every process of the sandbox will hold `their_gate` as descriptor 3 until its command starts."""
        self._ports = ports
        self._channel, theirs = socket.socketpair()
        launcher, gate_name = os.getpid(), os.readlink(f"/proc/self/fd/{their_gate.fileno()}")
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._channel.close()
                their_gate.close()
                if init := theirs.recv(32):
                    _enter_network(int(init))
                    listen.send_listeners(theirs, ports)
                else:
                    _kill_holders(gate, gate_name, launcher)
            except OSError as error:
                os._exit(error.errno or 1)
            finally:
                os._exit(0)
        theirs.close()

    def open_listeners(self, init: int) -> list[socket.socket]:
        with self._channel:
            self._channel.send(b"%d" % init)
            sockets = listen.receive_listeners(self._channel, self._ports)
        code = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        if sockets is None:
            raise SandboxError(f"can't listen inside the sandbox: {os.strerror(code)}. {remedies.NO_SETUID}")
        return sockets


def _enter_network(pid: int) -> None:
    """With the rights of the user namespace that owns it. A process can't come back, hence the fork."""
    network = os.open(f"/proc/{pid}/ns/net", os.O_RDONLY)
    os.setns(fcntl.ioctl(network, _NS_GET_USERNS), os.CLONE_NEWUSER)
    os.setns(network, os.CLONE_NEWNET)


def _kill_holders(gate: socket.socket, name: str, launcher: int) -> None:
    """keylease died mid-launch. bubblewrap follows it, but can leave its child waiting for it for ever."""
    hang_up = select.poll()
    hang_up.register(gate, select.POLLHUP)
    while not hang_up.poll(20):
        for pid in {int(entry) for entry in os.listdir("/proc") if entry.isdigit()} - {launcher}:
            with contextlib.suppress(OSError):
                if os.readlink(f"/proc/{pid}/fd/3") == name:
                    os.kill(pid, signal.SIGKILL)
