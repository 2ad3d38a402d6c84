"""Questions about host paths, asked in the knowledge that an earlier command may have rearranged them."""

import errno
import os
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

from keylease.errors import SandboxError

KERNEL = (Path("/proc"), Path("/sys"), Path("/dev"))


def real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def root_of(path: Path, roots: Container[Path]) -> Path | None:
    """The nearest one at or above the path."""
    return next((each for each in (path, *path.parents) if each in roots), None)


def links_to(path: Path, depth: int = 0) -> Iterator[Path]:
    """The symbolic links that are followed on the way to a path."""
    path = path.absolute()
    for step in (*reversed(path.parents), path):
        here = real(step.parent) / step.name
        if depth < 40 and os.path.islink(here):
            yield here
            yield from links_to(here.parent / here.readlink(), depth + 1)


def is_inside(paths: Iterable[Path], folders: Iterable[Path]) -> bool:
    roots = set(map(real, folders))
    return any(root_of(path, roots) for path in paths)


def exists(path: Path) -> bool:
    """Never takes "can't tell" for "no": a command can close a folder, and open it again in its next run."""
    try:
        path.stat()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP):
            return False
        raise SandboxError(f"{path} can't be reached ({error.strerror}), so nothing was run") from None
    return True
