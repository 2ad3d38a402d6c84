"""Which host paths a sandbox sees, as an ordered list of mounts."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from keylease.errors import SandboxError
from sandbox import hiding

# Rebuilding a folder costs a mount for each entry. Past these sizes a file is covered up instead.
_MAX_ENTRIES, _MAX_MOUNTS = 256, 1024
_KERNEL = (Path("/proc"), Path("/sys"), Path("/dev"))


class Mount(NamedTuple):
    """Appears in the sandbox at its host path. `folder` and `file` are empty and read-only."""

    kind: Literal["read", "write", "link", "folder", "file"]
    path: Path


def plan(
    system: Iterable[Path], read: Iterable[Path], write: Iterable[Path], hidden: Iterable[Path]
) -> list[Mount]:
    """`system` paths are read-only too, but are trusted not to hold .env files, so they are not searched."""
    system, read, write, hidden = list(system), list(read), list(write), list(hidden)
    named = [_real(path) for path in hidden]
    shared = {_shareable(path, named): False for path in read} | {_shareable(p, named): True for p in write}
    roots = {_real(path): False for path in system} | shared
    # What an outer folder already gives, with the same access, needs no mount.
    roots = {
        root: writable
        for root, writable in roots.items()
        if (outer := _root_of(root.parent, roots)) is None or (root in shared and roots[outer] != writable)
    }
    mounts = {root: Mount("write" if writable else "read", root) for root, writable in roots.items()}
    for link in (link for path in (*system, *read, *write) for link in _links_to(path)):
        if _root_of(link, roots) is None:
            mounts[link] = Mount("link", link)
    for link in (link for path in hidden for link in _links_to(path)):
        if (root := _root_of(link, roots)) and roots[root]:
            raise SandboxError(f"the command could point the link {link} elsewhere; keep it out of --write")

    stores = [
        s for s in map(_real, hiding.credential_stores()) if not any(r.is_relative_to(s) for r in shared)
    ]
    outermost = [root for root in shared if _root_of(root.parent, shared) is None]
    found = [*named, *stores, *map(_real, hiding.scan(outermost, named))]
    _hide(mounts, roots, list(dict.fromkeys(found)))
    return sorted(mounts.values(), key=lambda mount: len(mount.path.parts))


def _hide(mounts: dict[Path, Mount], roots: dict[Path, bool], paths: list[Path]) -> None:
    private = set(paths)
    rebuilt: set[Path] = set()
    for path in paths:
        root = _root_of(path, roots)
        if root is None or not private.isdisjoint(path.parents):
            continue
        # A mount over a file falls away when the host replaces that file, as editors and secret rotation do.
        # So where nothing has to be written, the folder is made anew from its other entries.
        folder = next(parent for parent in path.parents if os.path.isdir(parent))
        if folder in rebuilt:
            continue
        entries = _entries(folder) if path != root and not roots[root] and len(mounts) < _MAX_MOUNTS else None
        if entries is not None:
            rebuilt.add(folder)
            mounts[folder] = Mount("folder", folder)
            for entry in set(entries) - private:
                mounts.setdefault(entry, Mount("link" if entry.is_symlink() else "read", entry))
        elif os.path.exists(path):
            mounts[path] = Mount("folder" if path.is_dir() else "file", path)
            # A mount point can't be renamed. Moved aside, the file would be in view on the next run.
            for parent in path.parents:
                if roots[root] and parent.is_relative_to(root):
                    mounts.setdefault(parent, Mount("write", parent))


def _entries(folder: Path) -> list[Path] | None:
    try:
        entries = list(folder.iterdir())
    except OSError:
        return None
    return entries if len(entries) <= _MAX_ENTRIES else None


def _shareable(path: Path, hidden: list[Path]) -> Path:
    real = _real(path)
    if not os.path.exists(real):
        raise SandboxError(f"{path} can't be shared: it does not exist")
    if real == real.parent or (
        any(map(real.is_relative_to, _KERNEL)) and not real.is_relative_to("/dev/shm")
    ):
        raise SandboxError(f"{path} can't be shared: it would open the host itself; name a folder of data")
    if not (real.is_dir() or real.is_file()) or any(map(real.is_relative_to, hidden)):
        raise SandboxError(f"{path} can't be shared: it is a socket, a secret, or part of keylease's state")
    return real


def _root_of(path: Path, roots: dict[Path, bool]) -> Path | None:
    return next((each for each in (path, *path.parents) if each in roots), None)


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _links_to(path: Path, depth: int = 0) -> Iterator[Path]:
    """The symbolic links that are followed on the way to a path."""
    path = path.absolute()
    for step in (*reversed(path.parents), path):
        here = _real(step.parent) / step.name
        if depth < 40 and os.path.islink(here):
            yield here
            yield from _links_to(here.parent / here.readlink(), depth + 1)
