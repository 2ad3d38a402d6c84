"""What a command needs from outside the system folders: its interpreter, or its virtualenv.

The working directory may be hostile, and it controls links, `#!` lines and pyvenv.cfg. So these can lead
only to a compiled program or to a recognisable installation, never to any folder they please.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

_MANAGERS = ("pyenv", "rbenv", "nodenv", "goenv", "asdf")
# Found below the prefix of an installation of Python, conda, Node, Ruby, Java and Go.
_LANDMARKS = (
    "lib/p*y*3*/os.py",
    "conda-meta",
    "include/node",
    "lib/node_modules",
    "lib/ruby",
    "lib/modules",
    "pkg/tool",
)


class Program:
    def __init__(self, name: str, workdir: Path) -> None:
        self.paths: list[Path] = []
        self.search_path = [
            entry for entry in os.environ.get("PATH", os.defpath).split(":") if entry[:1] == "/"
        ]
        self._workdir = workdir
        if found := self._find(name):
            self._add(found, is_named=not found.is_relative_to(workdir))

    def _find(self, name: str) -> Path | None:
        if "/" in name:
            return Path(os.path.abspath(self._workdir / name))
        found = shutil.which(name, path=":".join(self.search_path))
        if found and (real := self._behind_shim(Path(found))):
            self.search_path.insert(self.search_path.index(os.path.dirname(found)), str(real.parent))
            return real
        return Path(found) if found else None

    def _behind_shim(self, path: Path) -> Path | None:
        """A version manager's shim needs the whole manager, so the program it would pick is used instead."""
        if path.parent.name != "shims":
            return None
        root = path.parent.parent
        for name in _MANAGERS:
            manager = shutil.which(name, path=":".join([str(root / "bin"), *self.search_path]))
            if manager and name in root.name:
                asked = [manager, "which", path.name]
                answer = subprocess.run(
                    asked, cwd=self._workdir, capture_output=True, stdin=subprocess.DEVNULL
                )
                return Path(os.fsdecode(answer.stdout.strip())) if answer.returncode == 0 else None
        return None

    def _add(self, path: Path, *, is_named: bool = False, depth: int = 0) -> None:
        """`is_named` says that the operator chose this very file."""
        real = Path(os.path.realpath(path))
        try:
            start = _start_of(real) if os.access(real, os.X_OK) and real.is_file() else b""
        except OSError:
            return
        prefixes = [prefix for each in (path, real) for prefix in _installation(each)]
        if depth > 4 or not start:
            return
        if is_named or start.startswith(b"\x7fELF") or any(map(real.is_relative_to, prefixes)):
            self.paths += [*prefixes, path]
        if words := start.startswith(b"#!") and os.fsdecode(start[2:].partition(b"\n")[0]).split():
            if Path(words[0]).name == "env":
                words = [word for word in words[1:] if word[0] != "-" and "=" not in word]
            if words and "\0" not in words[0] and (interpreter := self._find(words[0])):
                self._add(interpreter, depth=depth + 1)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _installation(program: Path) -> list[Path]:
    """The virtualenv or prefix that a program belongs to, with a virtualenv's own base."""
    for prefix in program.parents:
        if not program.is_relative_to(prefix / "bin") and not program.is_relative_to(prefix / "lib"):
            continue
        if not _holds_much_else(prefix) and os.path.isfile(prefix / "pyvenv.cfg"):
            home = re.search(rb"(?m)^home *= *(/[^\r\n\0]*)", _start_of(prefix / "pyvenv.cfg"))
            base = Path(os.fsdecode(home[1])).parent if home else None
            return [prefix, base] if base and _is_prefix(base) else [prefix]
        if _is_prefix(prefix):
            return [prefix]
    return []


def _is_prefix(folder: Path) -> bool:
    return not _holds_much_else(folder) and any(next(folder.glob(mark), None) for mark in _LANDMARKS)


def _holds_much_else(folder: Path) -> bool:
    real, home = Path(os.path.realpath(folder)), Path(os.path.realpath(Path.home()))
    return home.is_relative_to(real) or real == home / ".local"
