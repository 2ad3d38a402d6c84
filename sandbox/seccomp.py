"""The system calls that would get round the namespaces, as one table for bubblewrap and for containers."""

import ctypes
import errno
import os
import socket
import stat
import termios
from collections.abc import Iterator
from typing import Any, NamedTuple

from keylease.errors import SandboxError

_INT = 0xFFFFFFFF
_OPERATORS = {"SCMP_CMP_GT": 6, "SCMP_CMP_MASKED_EQ": 7}
_ALLOW, _ERRNO = 0x7FFF0000, 0x00050000

# Kernel surface that no plugin needs. The keyrings are not namespaced, and hold the operator's keys.
_FORBIDDEN = (
    "add_key keyctl request_key bpf perf_event_open userfaultfd syslog setns open_by_handle_at kcmp "
    "mount umount2 pivot_root fsopen fsmount fsconfig fspick move_mount open_tree mount_setattr "
    "kexec_load kexec_file_load init_module finit_module delete_module quotactl quotactl_fd acct "
    "swapon swapoff reboot ioperm iopl modify_ldt uselib ustat sysfs move_pages migrate_pages fanotify_init"
)
# These carry their arguments in memory, where no filter can look. Programs fall back to the older calls.
_OPAQUE = "clone3 openat2 io_uring_setup io_uring_enter io_uring_register socketcall"


class Test(NamedTuple):
    argument: int
    op: str
    value: int
    second_value: int = 0


class Rule(NamedTuple):
    call: str
    tests: tuple[Test, ...] = ()
    error: int = errno.EPERM


def _is(index: int, value: int, mask: int = _INT) -> Test:
    # Masked, since the kernel ignores the upper half of an int and a plain comparison would not.
    return Test(index, "SCMP_CMP_MASKED_EQ", mask, value)


def _has(index: int, bits: int) -> Test:
    return _is(index, bits, bits)


def rules(*, unix_sockets: bool, shares_process_group: bool) -> Iterator[Rule]:
    yield from (Rule(call) for call in _FORBIDDEN.split())
    yield from (Rule(call, error=errno.ENOSYS) for call in _OPAQUE.split())
    yield from (Rule(call, (_has(0, os.CLONE_NEWUSER),)) for call in ("clone", "unshare"))
    # Typing into the terminal, for the operator's shell to read once the run is over.
    yield from (
        Rule("ioctl", (_is(1, code),)) for code in (termios.TIOCSTI, termios.TIOCLINUX, termios.TIOCSETD)
    )

    # A network namespace does not contain Unix sockets in a shared folder, or vsock to a VM's host.
    families = {socket.AF_INET, socket.AF_INET6, socket.AF_NETLINK}
    families |= {socket.AF_UNIX} if unix_sockets else set()
    for family in set(range(max(families))) - families:
        yield Rule("socket", (_is(0, family),), errno.EAFNOSUPPORT)
    yield Rule("socket", (Test(0, "SCMP_CMP_GT", max(families)),), errno.EAFNOSUPPORT)
    if not unix_sockets:  # a datagram pair can still send to any path
        yield from (Rule("socketpair", (_is(1, kind, 0xF),)) for kind in (socket.SOCK_DGRAM, socket.SOCK_RAW))

    # A set-user-ID file left in a shared folder would run as the operator.
    modes = {"chmod": 1, "fchmod": 1, "fchmodat": 2, "fchmodat2": 2, "creat": 1, "mknod": 1, "mknodat": 2}
    yield from (Rule(call, (_has(index, stat.S_ISUID),)) for call, index in modes.items())
    for call, index in (("open", 1), ("openat", 2)):
        for flag in (os.O_CREAT, os.O_TMPFILE):
            yield Rule(call, (_has(index, flag), _has(index + 1, stat.S_ISUID)))

    if shares_process_group:  # "my process group" includes keylease and whatever started it
        yield Rule("kill", (_is(0, 0),))
        yield Rule("setpriority", (_is(0, os.PRIO_PGRP), _is(1, 0)))
        yield Rule("ioprio_set", (_is(0, 2), _is(1, 0)))


def container_profile(*, unix_sockets: bool) -> dict[str, Any]:
    entries = [
        {
            "names": [call],
            "action": "SCMP_ACT_ERRNO",
            "errnoRet": error,
            "args": [dict(zip(("index", "op", "value", "valueTwo"), t, strict=True)) for t in tests],
        }
        for call, tests, error in rules(unix_sockets=unix_sockets, shares_process_group=False)
    ]
    return {"defaultAction": "SCMP_ACT_ALLOW", "syscalls": entries}


class _Comparison(ctypes.Structure):
    _fields_ = (("arg", ctypes.c_uint), ("op", ctypes.c_int), ("a", ctypes.c_uint64), ("b", ctypes.c_uint64))


def write_filter(descriptor: int, *, unix_sockets: bool, shares_process_group: bool) -> None:
    """Compiles the rules with libseccomp. Its filter also kills a program of any other architecture."""
    try:
        lib = ctypes.CDLL("libseccomp.so.2")
    except OSError:
        raise SandboxError("libseccomp is missing; install the package libseccomp2 or libseccomp") from None
    lib.seccomp_init.restype = ctypes.c_void_p
    program = ctypes.c_void_p(lib.seccomp_init(ctypes.c_uint32(_ALLOW)))
    try:
        for call, tests, error in rules(unix_sockets=unix_sockets, shares_process_group=shares_process_group):
            number = lib.seccomp_syscall_resolve_name(call.encode())
            if call == "fchmodat2":
                number = 452  # on every architecture; libseccomp learnt the name in 2.5.5
            comparisons = [_Comparison(t.argument, _OPERATORS[t.op], t.value, t.second_value) for t in tests]
            array = (_Comparison * len(tests))(*comparisons)
            if number == -1 or lib.seccomp_rule_add_array(program, _ERRNO | error, number, len(tests), array):
                raise SandboxError(f"libseccomp can't filter {call}; version 2.5.2 or later is needed")
        if lib.seccomp_export_bpf(program, descriptor):
            raise SandboxError("libseccomp can't compile the sandbox's filter")
    finally:
        lib.seccomp_release(program)
