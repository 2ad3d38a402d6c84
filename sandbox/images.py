"""Whether an image lets mounts land where they are meant to.

An engine resolves each mount's path anew, through the image's links. With links made for the purpose, a
shared folder lands in one place, and the covers over its secrets, or its read-only flag, in another.
"""

import contextlib
import json
import posixpath
import tarfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

from keylease.config.schema import default_state_dir
from keylease.errors import SandboxError, shown
from sandbox.paths import KERNEL, root_of


def check(links: set[Path], volumes: Iterable[str], targets: set[Path]) -> None:
    for target in targets:
        if root_of(target.parent, targets) is None and (link := root_of(target, links)):
            raise SandboxError(f"{target} can't be shared: in the image, {link} is a link")
    for volume in volumes:
        path = Path("/", volume.lstrip("/"))
        if ".." in path.parts or root_of(path, {*links, *targets, *KERNEL}):
            raise SandboxError(
                f"nothing can be shared with this image: its volume {shown(volume)} is behind a link, "
                "or inside a shared folder"
            )


def links_in(archive: IO[bytes]) -> list[str] | None:
    """Of the tar stream that an engine's `export` writes. None if it is not one."""
    links: set[str] = set()
    try:
        with tarfile.open(fileobj=archive, mode="r|") as members:
            for member in members:
                if member.issym() or (member.islnk() and _absolute(member.linkname) in links):
                    links.add(_absolute(member.name))
    except tarfile.TarError:
        return None
    return sorted(links)


def remembered_links(image_id: str, find: Callable[[], list[str]]) -> set[Path]:
    """Finding them reads the whole image. Its id is a hash of it, and no sandbox sees this folder."""
    file = default_state_dir() / "image-links" / image_id.rpartition(":")[2]
    with contextlib.suppress(OSError, ValueError):
        return set(map(Path, json.loads(file.read_text())))
    links = find()
    with contextlib.suppress(OSError):
        file.parent.mkdir(exist_ok=True)
        file.write_text(json.dumps(links))
    return set(map(Path, links))


def _absolute(name: str) -> str:
    return posixpath.normpath("/" + name.lstrip("/"))
