"""Which host paths a sandbox sees, as an ordered list of mounts."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from keylease.errors import SandboxError
from sandbox import hiding

# Rebuilding a folder costs a mount for each entry. Past these sizes a file is covered up instead.
_MAX_ENTRIES, _MAX_REBUILT = 256, 1024
# bubblewrap takes 9,000 arguments, up to four for a mount, and needs some ten seconds for this many.
_MAX_MOUNTS = 2000
_KERNEL = (Path("/proc"), Path("/sys"), Path("/dev"))


class Mount(NamedTuple):
    """Appears in the sandbox at its host path. `folder` is empty; `cover` is /dev/null over a file.

    `entry` is a read-only part of a rebuilt folder. Nobody asked for it by name, so it may go missing.
    """

    kind: Literal["read", "entry", "write", "link", "folder", "cover"]
    path: Path
    target: str = ""  # of a link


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
            mounts[link] = Mount("link", link, os.readlink(link))
    _hide(mounts, roots, shared, hidden)
    if len(mounts) > _MAX_MOUNTS:
        raise SandboxError(
            f"the sandbox would need {len(mounts)} mounts, and the limit is {_MAX_MOUNTS}. Most are in "
            f"{_holder_of_most(list(mounts))}. Each shared path takes one, and so does each .env file, "
            "socket or state folder that has to be hidden. Start from a smaller folder, or share less"
        )
    return sorted(mounts.values(), key=lambda mount: len(mount.path.parts))


def check_room(plan: list[Mount], generated: Iterable[str]) -> None:
    """A file can be mounted in a shared folder only over one that the host has."""
    shared = {mount.path: False for mount in plan if mount.kind in ("read", "entry", "write", "folder")}
    for name in generated:
        if (root := _root_of(Path(name).parent, shared)) and not os.path.isfile(name):
            raise SandboxError(
                f"{root} can't be shared: the sandbox needs its own {name}; name something inside it"
            )


def _hide(
    mounts: dict[Path, Mount], roots: dict[Path, bool], shared: dict[Path, bool], hidden: list[Path]
) -> None:
    """`roots` says of each mounted tree whether it is writable; `shared` are those that were asked for."""
    named = [_real(path) for path in hidden]
    stores = [
        s for s in map(_real, hiding.credential_stores()) if not any(r.is_relative_to(s) for r in shared)
    ]
    outermost = [root for root in shared if _root_of(root.parent, shared) is None]
    found = dict.fromkeys([*named, *stores, *map(_real, hiding.scan(outermost, named))])
    private = set(found)

    for link in (link for path in hidden for link in _links_to(path)):
        root = _root_of(link, roots)
        if root and roots[root]:
            raise SandboxError(f"the command could point the link {link} elsewhere; keep it out of --write")
        if root in shared and private.isdisjoint(link.parents):
            # Kubernetes rotates a secret by pointing a link at a new folder beside it.
            _rebuild(mounts, link.parent, private, _MAX_REBUILT)
        _fix_in_place(mounts, roots, link, private)
    for path in found:
        root = _root_of(path, roots)
        if root is None:
            continue
        exists = hiding.exists(path) if roots[root] else os.path.exists(path)
        if path in named or path in stores:  # the others are found again wherever they are moved to
            _fix_in_place(mounts, roots, path, private)
        if not private.isdisjoint(path.parents):
            continue
        # A mount over a file falls away when the host replaces that file, as editors and secret rotation do.
        # So where nothing has to be written, the folder is made anew from its other entries.
        folder = next(parent for parent in path.parents if os.path.isdir(parent))
        spare = _MAX_MOUNTS - len(mounts) - len(found)  # each of the others may need a cover
        limit = _MAX_REBUILT if path in named else min(_MAX_ENTRIES, max(spare, 0))
        is_rebuilt = path != root and not roots[root] and _rebuild(mounts, folder, private, limit)
        if exists and not is_rebuilt:
            mounts[path] = Mount("folder" if path.is_dir() else "cover", path)


def _holder_of_most(paths: list[Path]) -> Path:
    held = Counter(parent for path in paths for parent in path.parents)
    return max((each for each in held if held[each] > len(paths) / 2), key=lambda each: len(each.parts))


def _as_found(path: Path) -> Mount:
    """A link is read once, here: it may be gone by the time the sandbox is built."""
    try:
        return Mount("link", path, os.readlink(path))
    except OSError:
        return Mount("entry", path)


def _rebuild(mounts: dict[Path, Mount], folder: Path, private: set[Path], limit: int) -> bool:
    if mounts.get(folder) == Mount("folder", folder):
        return True
    try:
        entries = set(folder.iterdir()) - private
    except OSError:
        return False
    if len(entries) > limit or len(mounts) > _MAX_REBUILT:
        return False
    mounts[folder] = Mount("folder", folder)
    for entry in entries:
        mounts.setdefault(entry, _as_found(entry))
    return True


def _fix_in_place(mounts: dict[Path, Mount], roots: dict[Path, bool], path: Path, private: set[Path]) -> None:
    """A mount point can't be renamed. Moved with its folder, a file would be in view on the next run."""
    for parent in reversed(path.parents):
        if parent in private:
            return
        if (root := _root_of(parent, roots)) and roots[root] and hiding.exists(parent):
            mounts.setdefault(parent, Mount("write", parent))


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
