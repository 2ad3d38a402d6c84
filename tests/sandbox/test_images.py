import io
import tarfile
from pathlib import Path

import pytest

from keylease.errors import SandboxError
from sandbox import images

SHARED = {Path("/srv/app"), Path("/srv/app/link/.env")}
LINKS = {
    Path(name): target
    for name, target in {
        "/srv/app/link": "/",
        "/var/run": "../run",
        "/etc/ssl/cert.pem": "certs/ca.crt",
        "/in": "srv/app",
        "/above": "/srv",
        "/loop": "loop",
        "/kernel": "/proc/self/root",
        "/back": ".../../run",
    }.items()
}


def test_hard_link_to_a_link_is_one():
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        for name, kind, target in (
            ("./a", tarfile.SYMTYPE, "/"),
            ("b", tarfile.LNKTYPE, "a"),
            ("c", tarfile.LNKTYPE, "d"),
        ):
            member = tarfile.TarInfo(name)
            member.type, member.linkname = kind, target
            archive.addfile(member)
    assert images.links_in(io.BytesIO(stream.getvalue())) == {"/a": "/", "/b": "/"}
    assert images.links_in(io.BytesIO(b"")) is None


@pytest.mark.parametrize("volume", ["/data", "/srv", "/srv/app", "/srv/app/", "/var/run/app", "/above/other"])
def test_ordinary_volumes_and_links_are_accepted(volume):
    images.check_mounts(LINKS, [volume], ["/etc/ssl/cert.pem"], SHARED)


@pytest.mark.parametrize(
    "volume",
    [
        "/in/x",
        "in",
        "//in",
        "/a/../run",
        "/srv/app/x",
        "/srv/app/link/x",
        "/above",
        "/loop",
        "/kernel/x",
        "/back",
    ],
)
def test_volume_that_could_land_on_a_share_is_refused(volume):
    with pytest.raises(SandboxError, match="the image's volume"):
        images.check_mounts(LINKS, [volume], [], SHARED)


@pytest.mark.parametrize("link", ["/etc/ssl/cert.pem", "/etc/ssl", "/etc/hostname", "/run", "/dev"])
def test_file_that_an_engine_makes_cannot_be_sent_into_a_share(link):
    with pytest.raises(SandboxError, match="link"):
        images.check_mounts({Path(link): "/srv/app/lib"}, [], ["/etc/ssl/cert.pem"], SHARED)
