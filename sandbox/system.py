"""The host's system folders, as a bubblewrap sandbox gets them."""

import glob
import os
from pathlib import Path

# Where /home is a link, the sandbox may need that link too.
HOME = os.path.join(os.path.realpath("/home"), "sandbox")

PROGRAMS = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/nix/store", "/etc/ld.so.cache")
# Not all of /etc: it holds service passwords and keys, which a run as root could read.
_SETTINGS = (
    "alternatives crypto-policies fonts gai.conf inputrc java java-*-openjdk locale.alias localtime magic "
    "mime.types os-release perl php protocols python3* services ssl/openssl.cnf terminfo timezone"
)


def paths() -> list[Path]:
    settings = (found for pattern in _SETTINGS.split() for found in glob.glob(f"/etc/{pattern}"))
    return [Path(path) for path in (*PROGRAMS, *settings) if os.path.exists(path)]


def accounts() -> dict[str, bytes]:
    uid, gid = os.getuid(), os.getgid()
    return {
        "/etc/passwd": f"sandbox:x:{uid}:{gid}::{HOME}:/bin/sh\n".encode(),
        "/etc/group": f"sandbox:x:{gid}:\n".encode(),
    }
