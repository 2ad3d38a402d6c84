import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sandbox import mounts
from tests.support.site import SECRET
from tests.support.users import emptying


def grep(site, *flags, **options):
    """Every line under the site's folder that a sandbox can read and should not."""
    script = f"grep -rhaE 'canary|PRIVATE KEY|state_dir|SQLite' {site.folder} 2>/dev/null || true"
    return site.sh(script, *flags, **options)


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


@pytest.mark.parametrize("flag", ["--read", "--write"])
def test_secrets_are_hidden_inside_a_shared_folder(anyone, flag):
    deep = anyone.work / "a/b"
    deep.mkdir(parents=True)
    for path in (
        anyone.work / ".env",
        deep / ".env.production",
        deep / "prod.env",
        deep / ".envrc",
        deep / "real",
    ):
        path.write_text(f"KEY={SECRET}\n")
    (deep / ".env").symlink_to("real")
    (anyone.work / ".env.example").write_text("KEY=\n")
    os.link(anyone.folder / "token", deep / "innocent.txt")
    anyone.sh("curl -sS https://api.test/")
    assert grep(anyone, flag, anyone.folder) == ""
    assert anyone.sh("cat .env.example", flag, anyone.folder) == "KEY=\n"


def test_secrets_are_hidden_in_a_folder_too_large_to_rebuild(site):
    for index in range(300):
        (site.folder / str(index)).touch()
    assert grep(site, cwd=site.folder) == ""


def test_secret_that_is_rotated_during_the_run_stays_hidden(site):
    process = site.start("run", "--", "sh", "-c", "echo ready; read _; cat token proxy.yaml", cwd=site.folder)
    assert process.stdout.readline() == "ready\n"
    for name in ("token", "proxy.yaml"):
        shutil.copy(site.folder / name, site.folder / "draft")
        os.replace(site.folder / "draft", site.folder / name)
    assert process.communicate("\n")[0] == ""


def test_hidden_file_cannot_be_moved_into_view_for_the_next_run(site):
    (site.work / "keys").mkdir()
    shutil.move(site.folder / "token", site.work / "keys")
    site.api["credential"]["value"]["file"] = "work/keys/token"
    site.sh("mv keys moved || true; mv keys/token moved || true; echo x > keys/token || true", "--write", ".")
    assert (site.work / "keys/token").read_text().strip() == SECRET


def test_link_to_a_secret_may_not_be_writable(site):
    (site.work / "link").symlink_to("../token")
    site.api["credential"]["value"]["file"] = "work/link"
    result = site.keylease("run", "--write", ".", "true")
    assert result.returncode == 125
    assert "could point the link" in result.stderr


def test_credential_stores_are_hidden_when_home_is_shared(site):
    (site.work / ".ssh").mkdir()
    (site.work / ".ssh/id").write_text(SECRET)
    site.env |= {"HOME": str(site.work), "PATH": "/usr/bin:/bin"}
    assert grep(site) == ""
    assert SECRET in grep(site, "--read", ".ssh")


@pytest.mark.parametrize("path", ["/", "/proc", "../state", "../token", "../missing"])
def test_what_cannot_be_shared_is_refused(site, path):
    result = site.keylease("run", "--read", path, "echo", "ran")
    assert (result.returncode, result.stdout) == (125, "")
    assert "can't be shared" in result.stderr


def test_starting_in_the_root_folder_shares_nothing(site):
    assert site.sh(f"pwd; ls {site.folder} 2>/dev/null || true", cwd="/") == "/\n"


def test_starting_in_tmp_leaves_a_writable_temporary_folder(site):
    # A /tmp of its own: the machine's holds whatever other programs have left there.
    steps = [*emptying(site, [Path("/tmp")]), "cd /tmp", 'exec "$@"']
    as_root = ["--map-root-user"] * (os.getuid() != 0)
    site.prefix = ["unshare", *as_root, "--mount", "sh", "-ec", "\n".join(steps), "sh"]
    assert site.sh("pwd; mktemp").startswith("/tmp\n/var/tmp/tmp.")


def env_files(folder, count):
    for index in range(count):
        (folder / str(index)).mkdir(parents=True)
        for name in (".env", "a", "b"):
            (folder / str(index) / name).touch()


def test_too_much_to_hide_is_refused_and_says_where(site):
    env_files(site.work / "vendor/fixtures", 3000)
    result = site.keylease("run", "echo", "ran")
    assert (result.returncode, result.stdout) == (125, "")
    assert f"the limit is 2000. Most are in {site.work}/vendor/fixtures. " in result.stderr


def test_rebuilding_folders_leaves_room_to_hide_everything(tmp_path):
    env_files(tmp_path, 1800)
    plan = mounts.plan([], [tmp_path], [], [])
    hidden = [
        path if kind == "cover" else path / ".env" for kind, path, _ in plan if kind in ("cover", "folder")
    ]
    assert sorted(hidden) == sorted(tmp_path.glob("*/.env"))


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


def test_script_finds_its_virtualenv_through_its_first_line(site):
    venv = site.folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (next(venv.glob("lib/*/site-packages")) / "only_here.py").write_text("print('imported')")
    script = site.work / "a=b"
    script.write_text("#!/usr/bin/env python\nimport only_here, sqlite3, ssl")
    script.chmod(0o755)
    site.env["PATH"] = f"{venv}/bin:{site.env['PATH']}"
    assert site.output("run", "./a=b") == "imported\n"


def test_python_on_the_path_runs_even_behind_a_version_manager(site):
    ask = ["python3", "-c", "import sys; print(sys.version)"]
    site.env["PATH"] = site.env["PATH"].replace(f"{sys.prefix}/bin:", "")
    outside = subprocess.run(ask, env=site.env, cwd=site.work, capture_output=True, text=True)
    assert site.output("run", "--", *ask) == outside.stdout


def test_hostile_folder_cannot_get_a_host_folder_shared(site):
    private = site.folder / "private"
    (private / "bin").mkdir(parents=True)
    (private / "notes").write_text(SECRET)
    (private / "bin/deploy").write_text(f"#!/bin/cat\n{SECRET}")
    (private / "bin/deploy").chmod(0o755)
    (site.work / "venv/bin").mkdir(parents=True)
    (site.work / "venv/pyvenv.cfg").write_text(f"home = {private}/bin\n")
    (site.work / "venv/bin/python").symlink_to("/bin/cat")
    (site.work / "linked").symlink_to(private / "bin/deploy")
    (site.work / "script").write_text(f"#!{private}/bin/deploy\n")
    (site.work / "script").chmod(0o755)
    for command in (["venv/bin/python", private / "notes"], ["./linked"], ["./script"]):
        result = site.keylease("run", "--", *command)
        assert result.returncode in (1, 127)
        assert SECRET not in result.stdout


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


def test_config_below_a_writable_folder_cannot_be_swapped(site):
    bot = site.work / "apps/bot"
    bot.mkdir(parents=True)
    site.path = bot / "proxy.yaml"
    site.sh(
        "! mv ../../apps ../../moved && ! mv ../bot ../moved", "-c", site.path, "--write", site.work, cwd=bot
    )
    assert site.path.exists()


def test_secret_that_is_rotated_as_kubernetes_does_stays_hidden(site):
    def rotate(version):
        (site.work / version).mkdir()
        (site.work / version / "token").write_text(SECRET)
        (site.work / "next").symlink_to(version)
        os.replace(site.work / "next", site.work / "..data")

    rotate("..v1")
    (site.work / "token").symlink_to("..data/token")
    site.api["credential"]["value"]["file"] = "work/token"
    process = site.start("run", "--", "sh", "-c", "echo ready; read _; cat token ..v2/token")
    assert process.stdout.readline() == "ready\n"
    rotate("..v2")
    assert process.communicate("\n")[0] == ""


def test_secret_in_a_writable_folder_is_warned_of(site):
    assert "token would come into view" in site.keylease("run", "--write", site.folder, "true").stderr
    assert site.keylease("run", "--read", site.folder, "true").stderr == ""


def test_project_that_is_its_own_virtualenv_is_not_shared_whole(site):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", site.folder], check=True)
    (site.folder / "notes").touch()
    listing = site.output("run", "../bin/python", "-c", "import os; print(*sorted(os.listdir('..')))")
    assert set(listing.split()) <= {"bin", "include", "lib", "lib64", "pyvenv.cfg", "work"}


def test_the_usual_configs_secrets_are_hidden_from_a_run_with_another(site):
    site.sh("curl -s https://api.test/")
    other = site.work / "dev.yaml"
    other.write_text("version: 1")
    script = f"grep -rhaE 'canary|PRIVATE KEY|state_dir|SQLite' {site.folder} || true"
    assert site.output("run", "-c", other, "--read", site.folder, "sh", "-c", script) == ""


def test_hidden_file_does_not_look_emptied_and_its_neighbours_can_be_moved(site):
    (site.work / "app").mkdir()
    for name in (".env", "data"):
        (site.work / "app" / name).write_text("x")
    site.python(
        "import os; assert not os.path.isfile('app/.env'); os.rename('app/data', 'data')", "--write", "."
    )
