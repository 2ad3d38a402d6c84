import os
import shutil

import pytest

from keylease.errors import SandboxError
from sandbox import mounts
from tests.support.site import SECRET
from tests.support.users import PRIVATE_MOUNTS, become_ordinary


def grep(site, *flags, **options):
    """Every line under the site's folder that a sandbox can read and should not."""
    script = f"grep -rhaE 'canary|PRIVATE KEY|state_dir|SQLite' {site.folder} 2>/dev/null || true"
    return site.sh(script, *flags, **options)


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


@pytest.mark.parametrize("mode", ["000", "400"])
def test_closing_a_secrets_folder_does_not_bring_it_into_view_for_the_next_run(site, mode):
    (site.work / "keys").mkdir()
    shutil.move(site.folder / "token", site.work / "keys")
    os.link(site.work / "keys/token", site.work / "linked")
    site.api["credential"]["value"]["file"] = "work/keys/token"
    become_ordinary(site)  # no folder is closed to root
    site.sh(f"chmod {mode} keys", "--write", ".")
    result = site.keylease("run", "--write", ".", "sh", "-c", "chmod 700 keys; cat keys/token linked")
    assert (result.returncode, result.stdout) == (125, "")
    assert "keys/token can't be reached (Permission denied)" in result.stderr


@pytest.mark.parametrize(
    "move",
    [
        "os.chmod('app', 0o400)",
        "for _ in range(25): os.mkdir('up'); os.rename('app', 'up/' + 'x' * 200); os.rename('up', 'app')",
    ],
    ids=["closed", "deeper than a path can name"],
)
def test_env_file_cannot_be_put_out_of_the_next_searchs_reach(site, move):
    (site.work / "app").mkdir()
    (site.work / "app/.env").write_text(SECRET)
    become_ordinary(site)
    site.python(f"import os\n{move}", "--write", ".")
    script = "chmod 700 app || true; find . -name .env -execdir cat {} +"
    assert site.sh(script, "--write", ".") == ""


def test_secret_stays_in_place_when_its_folder_is_passed_off_as_a_state_folder(site):
    (site.work / "app/keys").mkdir(parents=True)
    shutil.move(site.folder / "token", site.work / "app/keys")
    site.api["credential"]["value"]["file"] = "work/app/keys/token"
    site.sh("touch app/keys/keylease.db", "--write", ".")
    site.sh("mv app moved || true", "--write", ".")
    assert (site.work / "app/keys/token").exists()


def test_command_cannot_supply_a_secret_file_that_is_missing(site):
    site.api["credential"]["value"]["file"] = "work/keys/token"
    result = site.keylease("run", "--write", ".", "echo", "ran")
    assert (result.returncode, result.stdout) == (125, "")
    assert "keys/token does not exist, and the command could make it" in result.stderr
    assert site.sh("echo ran") == "ran\n"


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


def test_part_of_a_credential_store_does_not_bring_the_rest(site):
    (site.work / ".ssh").mkdir()
    (site.work / ".ssh/id").write_text(SECRET)
    (site.work / ".ssh/known_hosts").write_text("hosts")
    (site.work / "app").mkdir()
    (site.work / "out").symlink_to(".ssh")
    site.env |= {"HOME": str(site.work), "PATH": "/usr/bin:/bin"}
    assert site.sh("cat ../.ssh/*", "--read", "../.ssh/known_hosts", cwd=site.work / "app") == "hosts"
    assert "would show the rest of" in site.complaint("run", "--read", ".ssh/known_hosts", "true")
    assert "a store of credentials" in site.complaint("run", "--read", "out", "true")


@pytest.mark.parametrize("name", [".env", "settings.json", "innocent.txt"])
def test_secret_is_not_shared_as_a_single_file(tmp_path, name):
    for each in (".env", "token"):
        (tmp_path / each).touch()
    (tmp_path / "settings.json").symlink_to(".env")
    os.link(tmp_path / "token", tmp_path / "innocent.txt")
    with pytest.raises(SandboxError, match="is hidden"):
        mounts.plan(read=[tmp_path / name], hidden=[tmp_path / "token"])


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
    plan = mounts.plan(read=[tmp_path])
    hidden = [
        path if kind == "cover" else path / ".env" for kind, path, _ in plan if kind in ("cover", "folder")
    ]
    assert sorted(hidden) == sorted(tmp_path.glob("*/.env"))


def test_config_below_a_writable_folder_cannot_be_swapped(site):
    bot = site.work / "apps/bot"
    bot.mkdir(parents=True)
    site.path = bot / "proxy.yaml"
    site.api["credential"]["value"]["file"] = str(site.folder / "token")
    del site.config["upstream"]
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


@pytest.mark.parametrize("target", ["/no-such-folder/..", "/", "..", "/bin/sh", "x.env"])
def test_link_with_an_env_files_name_hides_nothing_but_a_shared_file(site, target):
    (site.work / "x.env").symlink_to(target)
    (site.work / "data").write_text("data")
    assert site.sh("cat token proxy.yaml state/* work/data || true", cwd=site.folder) == "data"


def test_folder_inside_a_hidden_one_is_not_shared(site):
    (site.work / "app").mkdir()
    (site.work / "app/.env").write_text(SECRET)
    site.sh("touch ../keylease.db", "--write", "..", cwd=site.work / "app")
    result = site.keylease("run", "--write", "..", "cat", ".env", cwd=site.work / "app")
    assert (result.returncode, result.stdout) == (125, "")
    assert f"can't be shared: {site.work} is hidden" in result.stderr


def test_linked_credential_store_cannot_be_unlinked(site):
    (site.work / "dotfiles/aws").mkdir(parents=True)
    (site.work / ".aws").symlink_to("dotfiles/aws")
    site.env |= {"HOME": str(site.work), "PATH": "/usr/bin:/bin"}
    assert "could point the link" in site.complaint("run", "--write", ".", "rm", ".aws")


def test_source_of_a_mounted_secret_is_hidden(site):
    (site.work / "source").write_text(SECRET)
    mount = f'mount --bind {site.work}/source {site.folder}/token; exec "$@"'
    site.prefix = [*PRIVATE_MOUNTS, "sh", "-ec", mount, "sh"]
    assert site.sh("cat source || echo hidden") == "hidden\n"


def test_usual_config_that_cannot_be_read_is_warned_of(site):
    site.config["typo"] = 1
    (site.work / "dev.yaml").write_text("version: 1")
    assert "it names are not hidden" in site.keylease("run", "-c", "dev.yaml", "true").stderr
