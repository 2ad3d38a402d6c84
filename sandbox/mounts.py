"""Which host paths a sandbox sees, as an ordered list of mounts."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from keylease.errors import SandboxError
from sandbox import hiding
from sandbox.paths import KERNEL, exists, links_to, real, root_of

# Rebuilding a folder costs a mount for each entry. Past these sizes a file is covered up instead.
_MAX_ENTRIES, _MAX_REBUILT = 256, 1024
# bubblewrap takes 9,000 arguments, up to four for a mount, and needs some ten seconds for this many.
_MAX_MOUNTS = 2000


class Mount(NamedTuple):
    """Appears in the sandbox at its host path. `folder` is empty; `cover` is /dev/null over a file.

    `entry` is a read-only part of a rebuilt folder. Nobody asked for it by name, so it may go missing.
    """

    kind: Literal["read", "entry", "write", "link", "folder", "cover"]
    path: Path
    target: str = ""  # of a link


def plan(
    *,
    system: Sequence[Path] = (),
    read: Sequence[Path] = (),
    write: Sequence[Path] = (),
    hidden: Sequence[Path] = (),
    frozen: Sequence[Path] = (),
) -> list[Mount]:
    """`system` paths are read-only too, but are trusted not to hold .env files, so they are not searched."""
    named = dict.fromkeys(map(real, hidden))
    shared = {_shareable(path, named): False for path in read} | {_shareable(p, named): True for p in write}
    stores = [s for s in hiding.credential_stores() if not _is_asked_for(s, [*read, *write], system)]
    fixed = named | dict.fromkeys(map(real, stores))
    outermost = [root for root in shared if root_of(root.parent, shared) is None]
    scanned = (path for path in map(real, hiding.scan(outermost, named)) if root_of(path, shared))
    private = fixed | dict.fromkeys(scanned)
    for root in shared:
        if closed := root_of(root, private):
            raise SandboxError(
                f"{root} can't be shared: {closed} is hidden, because it can't be searched, "
                "or is a secret, a .env file, a store of credentials or a state folder of keylease's"
            )

    view = _View(_roots(system, shared, [p for p in map(real, frozen) if not root_of(p, private)]), private)
    for link in (link for path in (*system, *read, *write) for link in links_to(path)):
        if root_of(link, view.roots) is None:
            view.mounts[link] = Mount("link", link, os.readlink(link))
    for link in (link for path in (*read, *write, *frozen, *hidden, *stores) for link in links_to(path)):
        if view.is_writable(link):
            raise SandboxError(
                f"the command could point the link {link} elsewhere; keep it out of --write, "
                "or name what it leads to"
            )
        view.fix_in_place(link)
    for link in (link for path in hidden for link in links_to(path)):
        if root_of(link, shared):  # Kubernetes rotates a secret by pointing a link at a new folder beside it
            view.rebuild_around(link, _MAX_REBUILT)
    for path in (
        *view.roots,
        *map(real, frozen),
        *fixed,
    ):  # what the scan found is found again wherever it is moved to
        view.fix_in_place(path)
    for path in private:
        spare = max(_MAX_MOUNTS - len(view.mounts) - len(private), 0)  # each of the others may need a cover
        view.hide(path, _MAX_REBUILT if path in named else min(_MAX_ENTRIES, spare))
    return view.checked()


class _View:
    def __init__(self, roots: dict[Path, bool], private: dict[Path, None]) -> None:
        """`roots` says of each mounted tree whether it is writable."""
        self.roots, self._private = roots, private
        self.mounts = {root: Mount("write" if writable else "read", root) for root, writable in roots.items()}

    def is_writable(self, path: Path) -> bool:
        return bool((root := root_of(path, self.roots)) and self.roots[root])

    def fix_in_place(self, path: Path) -> None:
        """A mount point can't be renamed. Moved with its folder, a path would be missed on the next run."""
        for parent in reversed(path.parents):
            if parent in self._private:
                return
            if self.is_writable(parent) and exists(parent):
                self.mounts.setdefault(parent, Mount("write", parent))

    def hide(self, path: Path, limit: int) -> None:
        is_there = exists(path) if self.is_writable(path) else os.path.exists(path)
        if self._would_show(path) and not self.rebuild_around(path, limit) and is_there:
            self.mounts[path] = Mount("folder" if path.is_dir() else "cover", path)

    def rebuild_around(self, path: Path, limit: int) -> bool:
        """A mount over a file falls away when the host replaces that file, as editors and secret rotation do.

        So where nothing has to be written, its folder is made anew from the other entries.
        """
        folder = next(parent for parent in path.parents if os.path.isdir(parent))
        root = root_of(path, self.roots)
        if not (root and folder.is_relative_to(root) and self._would_show(path)) or self.roots[root]:
            return False
        if self.mounts.get(folder) == Mount("folder", folder):
            return True
        try:
            entries = [entry for entry in folder.iterdir() if entry not in self._private]
        except OSError:
            return False
        if len(entries) > limit or len(self.mounts) > _MAX_REBUILT:
            return False
        self.mounts[folder] = Mount("folder", folder)
        for entry in entries:
            self.mounts.setdefault(entry, _as_found(entry))
        return True

    def checked(self) -> list[Mount]:
        if len(self.mounts) > _MAX_MOUNTS:
            raise SandboxError(
                f"the sandbox would need {len(self.mounts)} mounts, and the limit is {_MAX_MOUNTS}. Most are "
                f"in {_holder_of_most(list(self.mounts))}. Each shared path takes one, and so does each .env "
                "file, socket or state folder that has to be hidden. Start from a smaller folder"
            )
        # Judged on the result alone, so that no slip above, and no change meanwhile, leaves one in view.
        for path in filter(os.path.exists, self._private):
            if (above := root_of(path, self.mounts)) and self.mounts[above].kind not in ("folder", "cover"):
                raise SandboxError(f"{path} could not be hidden, so nothing was run")
        return sorted(self.mounts.values(), key=lambda mount: len(mount.path.parts))

    def _would_show(self, path: Path) -> bool:
        """A hidden folder hides what is below it only as far as the next mounted tree."""
        root, closed = root_of(path, self.roots), root_of(path.parent, self._private)
        return root is not None and not (closed and closed.is_relative_to(root))


def check_room(plan: list[Mount], generated: Iterable[str]) -> None:
    """A file can be mounted in a shared folder only over one that the host has."""
    mounted = {mount.path for mount in plan if mount.kind != "link"}
    for name in generated:
        if (root := root_of(Path(name).parent, mounted)) and not os.path.isfile(name):
            raise SandboxError(
                f"{root} can't be shared: the sandbox needs its own {name}; name something inside it"
            )


def _roots(system: Sequence[Path], shared: dict[Path, bool], frozen: Sequence[Path]) -> dict[Path, bool]:
    asked = dict.fromkeys(map(real, system), False) | shared
    # What an outer folder already gives, with the same access, needs no mount.
    roots = {
        root: writable
        for root, writable in asked.items()
        if (outer := root_of(root.parent, asked)) is None or (root in shared and asked[outer] != writable)
    }
    for path in sorted(frozen):  # a folder before what is in it
        if (root := root_of(path, roots)) and roots[root]:
            if not exists(path):
                raise SandboxError(
                    f"{path} does not exist, and the command could make one for keylease to load"
                )
            if path == root:
                raise SandboxError(
                    f"keylease itself loads from {path}; keep it out of --write, or out of PYTHONPATH"
                )
            roots[path] = False
    return roots


def _shareable(path: Path, hidden: Iterable[Path]) -> Path:
    found = real(path)
    if not exists(found):
        raise SandboxError(f"{path} can't be shared: it does not exist")
    if found == found.parent or (root_of(found, KERNEL) and not found.is_relative_to("/dev/shm")):
        raise SandboxError(f"{path} can't be shared: it would open the host itself; name a folder of data")
    if not (found.is_dir() or found.is_file()) or any(map(found.is_relative_to, hidden)):
        raise SandboxError(f"{path} can't be shared: it is a socket, a secret, or part of keylease's state")
    return found


def _is_asked_for(store: Path, shares: Sequence[Path], system: Sequence[Path]) -> bool:
    """Whether a store of credentials, or a part of it, is shared by its own name and not through a link."""
    names = {store, real(store.parent) / store.name, real(store)}
    parts = [real(path) for path in shares if root_of(Path(os.path.abspath(path)), names)]
    if not parts or real(store) in parts:
        return bool(parts)
    if outer := root_of(real(store), {*map(real, (*shares, *system))}):
        raise SandboxError(
            f"{parts[0]} can't be shared along with {outer}, which would show the rest of {store}; "
            "start from another folder, or share a copy"
        )
    return True


def _as_found(path: Path) -> Mount:
    """A link is read once, here: it may be gone by the time the sandbox is built."""
    try:
        return Mount("link", path, os.readlink(path))
    except OSError:
        return Mount("entry", path)


def _holder_of_most(paths: list[Path]) -> Path:
    held = Counter(parent for path in paths for parent in path.parents)
    return max((each for each in held if held[each] > len(paths) / 2), key=lambda each: len(each.parts))
