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
_PYTHON = "lib/p*y*3*/os.py"
# What marks the prefix of an installation, and what that needs besides the usual folders.
_LANDMARKS = {
    "pyvenv.cfg": "pyvenv.cfg",
    "conda-meta": "conda-meta ssl",
    _PYTHON: "",
    "include/node": "",
    "lib/node_modules": "",
    "lib/ruby": "",
    "lib/jrt-fs.jar": "conf release",  # Java
    "pkg/tool/*/compile": "pkg src go.env VERSION",
}
_USUAL = "bin include lib lib64 libexec share"


class Program:
    def __init__(self, name: str, workdir: Path, helper_path: str) -> None:
        self.paths: list[Path] = []
        self.search_path = [
            entry for entry in os.environ.get("PATH", os.defpath).split(":") if entry[:1] == "/"
        ]
        self._workdir, self._helper_path = workdir, helper_path
        # A shell script may use one. With its base missing, `python3` would silently be the system's.
        for venv in filter(None, (os.environ.get("VIRTUAL_ENV"), ".venv", "venv")):
            self.paths += _base_of(workdir / venv)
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
            manager = shutil.which(name, path=f"{root}/bin:{self._helper_path}")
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
        if (
            is_named
            or start.startswith(b"\x7fELF")
            or any(real.is_relative_to(os.path.realpath(each)) for each in prefixes)
        ):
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
    """The parts of the virtualenv or prefix that a program belongs to, and of a virtualenv's own base."""
    for prefix in program.parents:
        if any(program.is_relative_to(prefix / name) for name in ("bin", "lib")) and (
            parts := _parts(prefix)
        ):
            return parts + _base_of(prefix)
    return []


def _base_of(venv: Path) -> list[Path]:
    """The parts of the Python installation that a virtualenv was made from."""
    try:
        settings = _start_of(venv / "pyvenv.cfg") if os.path.isfile(venv / "pyvenv.cfg") else b""
        home = re.search(rb"(?m)^home *= *(/[^\r\n\0]*)", settings)
        base = Path(os.fsdecode(home[1])).parent if home else None
        return _parts(base) if base and any(base.glob(_PYTHON)) else []
    except OSError:
        return []


def _parts(prefix: Path) -> list[Path]:
    """Never the prefix as a whole: a project's own folder may be one."""
    extra = next((names for mark, names in _LANDMARKS.items() if any(prefix.glob(mark))), None)
    if extra is None or _holds_much_else(prefix):
        return []
    real = os.path.realpath(prefix)
    parts = (prefix / name for name in f"{_USUAL} {extra}".split())
    return [
        part for part in parts if os.path.exists(part) and Path(real) in Path(os.path.realpath(part)).parents
    ]


def _holds_much_else(folder: Path) -> bool:
    real, home = Path(os.path.realpath(folder)), Path(os.path.realpath(os.path.expanduser("~")))
    return home.is_relative_to(real) or real == home / ".local"
