import os
import re
import shutil
from pathlib import Path

import pytest

from tests.support.users import PRIVATE_MOUNTS, emptying


def test_working_directory_is_readable_and_nothing_else_is(anyone):
    (anyone.work / "input.txt").write_text("data")
    (anyone.folder / "outside.txt").write_text("data")
    out = anyone.sh(
        "cat input.txt; for f in ../outside.txt /etc/shadow /etc/ssl/private /var/log /sys /opt; do "
        '[ ! -e "$f" ] || echo "sees $f"; done; '
        'for f in new /usr/new /new /etc/new; do ! touch "$f" 2>/dev/null || echo "wrote $f"; done; '
        "touch /tmp/new ~/new"
    )
    assert out == "data"


def test_read_and_write_share_what_they_name(site):
    for name in ("in", "out", "out/frozen"):
        (site.folder / name).mkdir()
    (site.folder / "in/a").write_text("data")
    (site.folder / "link").symlink_to("in")
    flags = ("--read", "../link", "--write", "../out", "--read", "../out/frozen")
    site.sh("cp ../link/a ../out/b; if touch ../in/b || touch ../out/frozen/b; then exit 1; fi", *flags)
    assert (site.folder / "out/b").read_text() == "data"


@pytest.mark.parametrize("path", ["/", "/proc", "/etc", "/run", "../state", "../token", "../missing"])
def test_what_cannot_be_shared_is_refused(site, path):
    result = site.keylease("run", "--read", path, "echo", "ran")
    assert (result.returncode, result.stdout) == (125, "")
    assert "can't be shared" in result.stderr


def test_starting_in_the_root_folder_shares_nothing(site):
    assert site.sh(f"pwd; ls {site.folder} 2>/dev/null || true", cwd="/") == "/\n"


def test_starting_in_tmp_leaves_a_writable_temporary_folder(site):
    # A /tmp of its own: the machine's holds whatever other programs have left there.
    steps = [*emptying(site, [Path("/tmp")]), "cd /tmp", 'exec "$@"']
    site.prefix = [*PRIVATE_MOUNTS, "sh", "-ec", "\n".join(steps), "sh"]
    assert site.sh("pwd; mktemp").startswith("/tmp\n/var/tmp/tmp.")


def test_too_many_arguments_are_refused_by_how_many(site):
    count = ["run", "sh", "-c", "echo $#", "sh"]
    excess = int(re.search(r"9004 arguments, (\d+) more", site.complaint(*count, *range(9000)))[1])
    assert site.output(*count, *range(9000 - excess)) == f"{9000 - excess}\n"


def just_before_bubblewrap(site, script):
    shim = site.folder / "shim/bwrap"
    shim.parent.mkdir()
    shim.write_text(f'#!/bin/sh\ncd {site.work}; {script}; exec {shutil.which("bwrap")} "$@"')
    shim.chmod(0o755)
    site.env["PATH"] = f"{shim.parent}:{site.env['PATH']}"


def test_file_that_is_deleted_during_the_launch_is_left_out(site):
    for name in (".env", "kept", "build.tmp"):
        (site.work / name).touch()
    just_before_bubblewrap(site, "rm build.tmp")
    assert site.sh("ls -A") == "kept\n"


@pytest.mark.parametrize(
    ("change", "flags"),
    [("rm data; ln -s ../token data", ()), ("rm data", ("--write", ".", "--read", "data"))],
)
def test_path_that_changes_during_the_launch_is_named_and_nothing_runs(site, change, flags):
    for name in (".env", "data"):
        (site.work / name).touch()
    just_before_bubblewrap(site, change)
    result = site.keylease("run", *flags, "cat", "data")
    assert (result.returncode, result.stdout) == (125, "")
    assert f"{site.work}/data changed while the sandbox was being built" in result.stderr


def test_root_can_run_in_another_users_closed_home(site):
    (site.work / "input.txt").write_text("data")
    if os.getuid() == 0:
        os.chown(site.folder, 65534, 65534)
    site.folder.chmod(0o700)
    assert site.sh("cat input.txt") == "data"


def test_no_set_user_id_file_can_be_left_behind(site):
    site.python(
        "import contextlib, os\n"
        "open('a', 'w').close(); os.chmod('a', 0o750)\n"
        "with contextlib.suppress(PermissionError): os.chmod('a', 0o4755)\n"
        "with contextlib.suppress(PermissionError): os.open('b', os.O_CREAT, 0o4755)",
        "--write",
        ".",
    )
    assert [(path.name, path.stat().st_mode & 0o7777) for path in site.work.iterdir()] == [("a", 0o750)]


def test_user_with_no_home_folder_is_told_what_to_set(site):
    site.prefix = ["unshare", "--map-user=54321", "--map-group=54321", "env", "-u", "HOME"]
    assert site.sh("echo ran") == "ran\n"
    del site.env["XDG_STATE_HOME"]
    assert "no home folder; set HOME" in site.complaint("run", "true")


def test_working_directory_inside_a_writable_folder_is_writable(site):
    (site.work / "web").mkdir()
    site.sh("touch new", "--write", "..", cwd=site.work / "web")
    assert (site.work / "web/new").exists()


def test_plugins_workdir_may_be_written_with_dots(site):
    (site.folder / "unshared").mkdir()
    site.config["plugins"] = {"where": {"command": ["pwd"], "workdir": "unshared/../work"}}
    assert site.output("run", "--plugin", "where") == f"{site.work}\n"
