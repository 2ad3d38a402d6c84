"""What an image could make its engine do, beyond running it.

An engine resolves each mount's path anew, through the image's links. With links made for the purpose, a
shared folder lands in one place, and the covers over its secrets, or its read-only flag, in another.
"""

import contextlib
import json
import posixpath
import tarfile
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import dropwhile
from pathlib import Path
from typing import IO, Any

from keylease.config.schema import default_state_dir
from keylease.errors import SandboxError, shown
from sandbox.paths import KERNEL, root_of

# Podman before 4.6 hands an image's annotations to the runtime, which takes these as orders.
_FOR_RUNTIMES = ("run.oci.", "org.systemd.", "org.criu.", "dev.gvisor.", "io.katacontainers.", "module.wasm.")
_MADE_BY_ENGINES = ("/etc/hostname", "/etc/passwd", "/etc/group", "/run/.containerenv", "/run/secrets")
_MAX_HOPS = 40


def check_settings(image: Mapping[str, Any]) -> None:
    """`image` is what `image inspect` prints."""
    for entry in image["Config"].get("Env") or ():
        if "=" not in entry:  # to Podman before 5.8.4, `*` means all of the host's (CVE-2026-57231)
            raise SandboxError(
                f"the image's variable {shown(entry)} has no value, so it could get the host's"
            )
    for name in image.get("Annotations") or ():
        if name.startswith(_FOR_RUNTIMES):
            raise SandboxError(f"the image's annotation {shown(name)} could change how it is confined")


def check_mounts(
    links: Mapping[Path, str], volumes: Iterable[str], generated: Iterable[str], shared: Collection[Path]
) -> None:
    outermost = {path for path in shared if root_of(path.parent, shared) is None}
    closed = {*outermost, *KERNEL}
    for path in closed:
        if link := root_of(path, links):
            raise SandboxError(f"{path} can't be shared: in the image, {link} is a link")
    for name in (*generated, *_MADE_BY_ENGINES):
        if root_of(Path(name), links) and not _lands_clear(name, links, closed):
            raise SandboxError(f"nothing can be shared with this image: a link sends its {name} astray")
    for volume in volumes:
        is_replaced = volume.rstrip("/") in map(str, outermost)
        if not is_replaced and (".." in volume.split("/") or not _lands_clear(volume, links, closed)):
            raise SandboxError(
                f"the image's volume {shown(volume)} could land on a shared folder; "
                "share another folder, or build the image without that volume"
            )


def _lands_clear(name: str, links: Mapping[Path, str], closed: set[Path]) -> bool:
    """Follows the path as an engine would, up to a closed folder, whose links are not the image's."""
    here, waiting, hops = Path("/"), name.split("/"), 0
    while waiting:
        step = waiting.pop(0)
        here = here.parent if step == ".." else here / step
        if here in links:
            steps, hops = links[here].split("/"), hops + 1
            # After `x/..`, the place depends on whether `x` is still a link by then.
            if hops > _MAX_HOPS or ".." in dropwhile(("", ".", "..").__contains__, steps):
                return False
            here, waiting = here.parent if steps[0] else Path("/"), steps + waiting
        elif here in closed:
            return False
    # Mounts are made in the order of their stated depth, so this one could come after those below it.
    return not (hops and any(path.is_relative_to(here) for path in closed))


def links_in(archive: IO[bytes]) -> dict[str, str] | None:
    """Of the tar stream that an engine's `export` writes. None if it is not one."""
    links: dict[str, str] = {}
    try:
        with tarfile.open(fileobj=archive, mode="r|") as members:
            for member in members:
                if member.issym():
                    links[_absolute(member.name)] = member.linkname
                elif member.islnk() and _absolute(member.linkname) in links:
                    links[_absolute(member.name)] = links[_absolute(member.linkname)]
    except tarfile.TarError:
        return None
    return links


def remembered_links(image_id: str, find: Callable[[], dict[str, str]]) -> dict[Path, str]:
    """Finding them reads the whole image. Its id is a hash of it, and no sandbox sees this folder."""
    file = default_state_dir() / "image-links" / f"{image_id.rpartition(':')[2]}.json"
    try:
        links = json.loads(file.read_text())
    except (OSError, ValueError):
        links = find()
        with contextlib.suppress(OSError):
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(links))
    return {Path(name): target for name, target in links.items()}


def _absolute(name: str) -> str:
    return posixpath.normpath("/" + name.lstrip("/"))
