"""The plan, for any tree that an earlier command could have left."""

import os
import tempfile
from pathlib import Path

from hypothesis import example, given
from hypothesis import strategies as st

from keylease.errors import SandboxError
from sandbox import mounts

TREE = ["a", "a/b", "a/b/c", "e"]
FOLDERS = st.sampled_from(TREE)
LINKS = st.builds("{}/{}".format, FOLDERS, st.sampled_from(["x.env", "link"]))
TARGETS = st.sampled_from(["/", "/none/..", "..", "none/..", "none/../..", "data", "data/x", "b", "x.env"])
DATA = FOLDERS.map("{}/data".format)
SHARES = st.lists(st.sampled_from([*TREE, *TREE, "a/data", "a/b/data", "a/link", "e/link"]), max_size=3)


def access(plan, path):
    """As the kernel has it: the last mount at or above the path decides."""
    above = [mount.kind for mount in plan if mount.kind != "link" and path.is_relative_to(mount.path)]
    return {"read": "read", "entry": "read", "write": "write"}.get(above[-1] if above else None)


@example(states={"a"}, links={}, read=["a/b"], write=["a"], system=[], frozen=[])
@example(states={"a/b"}, links={}, read=[], write=["a"], system=[], frozen=["a/b/c"])
@given(
    states=st.sets(FOLDERS, max_size=1),
    links=st.dictionaries(LINKS, TARGETS, max_size=3),
    read=SHARES,
    write=SHARES,
    system=st.lists(FOLDERS, max_size=1),
    frozen=st.lists(FOLDERS | DATA, max_size=2),
)
def test_no_secret_is_in_view_and_nothing_unasked_is(states, links, read, write, system, frozen):
    with tempfile.TemporaryDirectory() as name:
        top = Path(name).resolve() / "top"
        files = [top / folder / name for folder in TREE for name in ("data", ".env", "token")]
        files += [top / folder / "keylease.db" for folder in states]
        for file in files:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
        for link, target in links.items():
            (top / link).symlink_to(target)
        read, write, system, frozen = (
            [top / each for each in group if inside(top / each, [top])]
            for group in (read, write, system, frozen)
        )
        secrets, missing = [path for path in files if path.name == "token"], [top / "a/data/missing"]
        try:
            plan = mounts.plan(system=system, read=read, write=write, hidden=secrets + missing, frozen=frozen)
        except SandboxError as error:
            if "could not be hidden" in str(error):  # the last check has had to catch a slip
                raise
            return
        for path in files:
            found = access(plan, path)
            is_searched = inside(path.parent, read + write) and not inside(path, system)
            if path in secrets or (path.name != "data" and is_searched):
                assert found is None, path
            assert found is None or inside(path, read + write + system), path
            assert found != "write" or inside(path, write), path
            assert found != "write" or path not in frozen, path


def inside(path, folders):
    return os.path.exists(path) and any(path.resolve().is_relative_to(os.path.realpath(f)) for f in folders)
