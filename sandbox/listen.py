"""Opens the proxy's sockets inside a sandbox's network namespace, and passes them out.

A socket stays in the namespace it was made in, so the proxy can serve it from outside with no route, no
firewall rule and no root. This file also runs by itself, in a container: the standard library only.
"""

import fcntl
import os
import signal
import socket
import struct
import sys

# On the loopback device, but not 127.0.0.1, which stays free for the plugin's own servers.
CAPTURE_ADDRESS = "127.77.0.1"

_SIOCSIFADDR = 0x8916


def send_listeners(channel: socket.socket, ports: list[int]) -> None:
    resolver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    # Given to the device, or else glibc sees no IPv4 and fails lookups that ask for AI_ADDRCONFIG.
    request = struct.pack("16sHH4s16x", b"lo:1", socket.AF_INET, 0, socket.inet_aton(CAPTURE_ADDRESS))
    fcntl.ioctl(resolver, _SIOCSIFADDR, request)
    resolver.bind((CAPTURE_ADDRESS, 53))
    for each in [resolver, *(socket.create_server((CAPTURE_ADDRESS, port), backlog=1024) for port in ports)]:
        socket.send_fds(channel, [b"+"], [each.fileno()])


def receive_listeners(channel: socket.socket, ports: list[int]) -> list[socket.socket] | None:
    """None if the other side failed."""
    sockets = []
    for _ in range(len(ports) + 1):
        _, descriptors, _, _ = socket.recv_fds(channel, 1, 1)
        if not descriptors:
            return None
        os.set_inheritable(descriptors[0], False)
        sockets.append(socket.socket(fileno=descriptors[0]))
    return sockets


def _hold(path: str, ports: list[int]) -> None:
    """As PID 1 of the namespaces a container will join. When keylease goes, this exits and takes it along."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # reaps orphans
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect(path)
        send_listeners(channel, ports)
        channel.recv(1)


if __name__ == "__main__":
    _hold(sys.argv[1], [int(port) for port in sys.argv[2:]])
