import io
import tarfile
from pathlib import Path

import pytest

from keylease.errors import SandboxError
from sandbox import images

LINKS, SHARED = {Path("/bin"), Path("/srv/app/link")}, {Path("/srv/app"), Path("/srv/app/link/.env")}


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
    assert images.links_in(io.BytesIO(stream.getvalue())) == ["/a", "/b"]
    assert images.links_in(io.BytesIO(b"")) is None


@pytest.mark.parametrize(
    "volume", ["/bin/x", "bin", "//bin", "/a/../bin", "/srv/app/x", "/proc/self/root/srv"]
)
def test_volume_that_could_land_anywhere_is_refused(volume):
    images.check(LINKS, ["/data", "/srv"], SHARED)
    with pytest.raises(SandboxError, match="its volume"):
        images.check(LINKS, [volume], SHARED)
