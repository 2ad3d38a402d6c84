import functools
import hashlib
import io
import json
import os
import shutil
import signal
import subprocess
import tarfile
import tempfile

import pexpect
import pytest

from tests.support import engines
from tests.support.doctor import verdict
from tests.support.processes import running_with
from tests.support.raw import eventually
from tests.support.site import GRANT, ROOT, SEARCH, SECRET
from tests.support.users import NOBODY, become_ordinary

pytestmark = pytest.mark.slow

BUSYBOX, BARE = "localhost/busybox:test", "localhost/bare:test"


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    (folder / "root/bin").mkdir(parents=True)
    (folder / "root/tmp").mkdir()
    shutil.copy("/bin/busybox", folder / "root/bin")
    for applet in set(subprocess.check_output(["/bin/busybox", "--list"], text=True).split()) - {"busybox"}:
        (folder / "root/bin" / applet).symlink_to("busybox")
    build = ["go", "build", "-o", folder / "search", ROOT / "tests/clients/programs/search.go"]
    subprocess.run(build, env=os.environ | {"CGO_ENABLED": "0"}, check=True)
    for archive, source, name in (("busybox.tar", "root", "."), ("bare.tar", "search", "search")):
        with tarfile.open(folder / archive, "w") as tar:
            tar.add(folder / source, name)
    return folder


@pytest.fixture(scope="module", params=["docker", "podman"])
def running_engine(request, archives):
    with engines.started(request.param) as engine:
        engine("import", "--change", "ENV PYTHONPATH=/app", archives / "busybox.tar", BUSYBOX)
        # One static binary: no shell, no libc, no /etc.
        engine(
            "import",
            "--change",
            'ENTRYPOINT ["/search"]',
            "--change",
            "USER 1234",
            archives / "bare.tar",
            BARE,
        )
        yield engine


@pytest.fixture
def engine(running_engine, site):
    site.env |= running_engine.env
    yield running_engine
    eventually(lambda: not running_engine.containers() and not list(site.folder.glob("xdg/*/keylease-*")))


def in_busybox(engine, script, *flags):
    return ["run", *GRANT, "--engine", engine.name, "--image", BUSYBOX, *flags, "--", "sh", "-ec", script]


def test_image_with_no_shell_keeps_its_entrypoint_and_makes_a_pinned_call(site, backend, engine):
    site.api["routes"] = [SEARCH]
    site.config["plugins"] = {
        "bare": {"image": BARE, "container": {"engine": engine.name}, "providers": ["api"]}
    }
    assert json.loads(site.output("run", "--plugin", "bare", "--constraint", "merchant_id=m_42")) == {
        "ok": True
    }
    assert engine.containers() == []
    assert backend.only.headers["authorization"] == f"Bearer {SECRET}"
    assert json.loads(backend.only.body) == {"filters": {"merchant_id": "m_42"}}


def test_container_has_no_other_way_out_and_no_privilege(site, backend, engine):
    site.env |= {"https_proxy": "http://u:canary@proxy.test", "HOST_SECRET": "canary"}
    script = (
        "tail -n +3 /proc/net/dev | cut -d: -f1; tail -n +2 /proc/net/route\n"
        "grep -E '^(Cap|NoNewPrivs)' /proc/self/status | cut -f2\n"
        "for try in 'wget -qO- http://other.test/' 'wget -qO- "
        f"http://127.0.0.1:{backend.plain_port}/' 'unshare -U true' "
        "'ls /proc/1/root/' 'cat /proc/1/environ' 'chmod u+s /tmp' 'ip addr add 127.9.9.9 dev lo'; "
        'do $try && echo "$try"; done\n'
        "kill -KILL 1; env | grep -iE 'canary|proxy|PYTHONPATH'"
    )
    assert site.output(*in_busybox(engine, script)).split() == [
        "lo",
        *["0" * 16] * 5,
        "1",
        "PYTHONPATH=/app:/run/keylease/python",
    ]
    assert [record["reason"] for record in site.audit()] == ["host_not_allowed"]
    assert backend.seen == []


@pytest.mark.parametrize("flag", ["--read", "--write"])
def test_secrets_are_hidden_in_shared_folders(site, engine, flag):
    odd = site.work / 'a,readonly=false "b"'
    odd.mkdir()
    (odd / ".env").write_text(SECRET)
    (odd / "data").write_text("shared\n")
    (odd / "link").symlink_to("data")
    script = (
        f"cd {site.folder}; cat work/a*/link; "
        "grep -rhE 'canary|PRIVATE|state_dir' work token state proxy.yaml || true; touch work/new || true"
    )
    assert site.output(*in_busybox(engine, script, flag, site.folder)) == "shared\n"
    assert (site.work / "new").exists() == (flag == "--write")


def test_name_that_the_engine_would_alter_is_not_mounted(site, engine):
    (site.work / ".env").touch()
    for name, altered in ((b"a\r\nb", "a\nb"), (b"c\xff", "c\ufffd")):
        (site.work / os.fsdecode(name)).mkdir()
        (site.work / altered).symlink_to("..")
    script = f"cat {site.folder}/token {site.work}/*/token || echo hidden"
    assert site.output(*in_busybox(engine, script, "--read", ".")) == "hidden\n"
    (site.work / "a\r\nb/.env").touch()
    assert "not plain UTF-8" in site.complaint(*in_busybox(engine, "true", "--write", "."))


def test_image_cannot_send_mounts_astray_with_links(site, engine):
    with tarfile.open(site.folder / "image.tar", "w") as archive:
        link = tarfile.TarInfo(str(site.folder).lstrip("/"))
        link.type, link.linkname = tarfile.SYMTYPE, "/m/hop/../.."
        archive.addfile(link)
    engine("import", site.folder / "image.tar", "localhost/links:test")
    run = ("run", "--engine", engine.name, "--image", "localhost/links:test", "--write", ".", "true")
    for _ in ("read from the image", "remembered"):
        assert f"in the image, {site.folder} is a link" in site.complaint(*run)


def loaded(engine, archives, site, name, config, annotations=None):
    """busybox as an OCI archive, which can hold settings that no Dockerfile can."""
    blobs = {}

    def described(kind, content):
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        blobs[f"blobs/sha256/{(digest := hashlib.sha256(content).hexdigest())}"] = content
        return {
            "mediaType": f"application/vnd.oci.image.{kind}",
            "digest": f"sha256:{digest}",
            "size": len(content),
        }

    layer = described("layer.v1.tar", (archives / "busybox.tar").read_bytes())
    rootfs = {"type": "layers", "diff_ids": [layer["digest"]]}
    settings = described("config.v1+json", {"os": "linux", "rootfs": rootfs, "config": config})
    manifest = {"schemaVersion": 2, "config": settings, "layers": [layer], "annotations": annotations or {}}
    tag = {"annotations": {"org.opencontainers.image.ref.name": f"localhost/{name}:test"}}
    index = {"schemaVersion": 2, "manifests": [described("manifest.v1+json", manifest) | tag]}
    blobs |= {"index.json": json.dumps(index).encode(), "oci-layout": b'{"imageLayoutVersion": "1.0.0"}'}
    with tarfile.open(site.folder / "image.tar", "w") as archive:
        for path, content in blobs.items():
            member = tarfile.TarInfo(path)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    engine("load", "--input", site.folder / "image.tar")
    return ["run", "--engine", engine.name, "--image", f"localhost/{name}:test"]


@pytest.mark.parametrize("running_engine", ["podman"], indirect=True)
def test_image_cannot_ask_for_the_hosts_variables_or_instruct_the_runtime(site, engine, archives):
    site.env["HOST_SECRET"] = SECRET
    run = loaded(engine, archives, site, "star", {"Env": ["PATH=/bin", "*"]})
    assert "variable '*' has no value" in site.complaint(*run, "env")
    run = loaded(engine, archives, site, "noted", {}, {"run.oci.keep_original_groups": "1"})
    assert "annotation 'run.oci.keep_original_groups'" in site.complaint(*run, "true")


@pytest.mark.parametrize("running_engine", ["podman"], indirect=True)
def test_image_gets_no_privilege_by_its_label_or_by_posing_as_init(site, engine):
    (site.folder / "bin").mkdir()
    (site.folder / "bin/docker").write_text(
        '#!/bin/sh\nexec podman "$@"'
    )  # as the package podman-docker has it
    (site.folder / "bin/docker").chmod(0o755)
    site.env["PATH"] = f"{site.folder}/bin:{site.env['PATH']}"
    script = b"#!/bin/busybox sh\n/bin/busybox grep -hE 'CapEff|cgroup2? rw' /proc/self/status /proc/mounts"
    with tarfile.open(site.folder / "image.tar", "w") as archive:
        archive.add("/bin/busybox")
        member = tarfile.TarInfo("sbin/init")
        member.size, member.mode = len(script), 0o755
        archive.addfile(member, io.BytesIO(script))
    label = "LABEL io.containers.capabilities=CAP_CHOWN"
    engine("import", "--change", label, site.folder / "image.tar", "localhost/init:test")
    assert site.output("run", "--image", "localhost/init:test", "/sbin/init").split() == ["CapEff:", "0" * 16]


def test_share_takes_the_place_of_a_volume(site, engine, archives):
    (site.work / ".env").write_text(SECRET)
    engine("import", "--change", f"VOLUME {site.work}", archives / "busybox.tar", "localhost/volume:test")
    run = ("run", "--engine", engine.name, "--image", "localhost/volume:test", "--write", ".")
    assert site.output(*run, "sh", "-ec", f"cd {site.work}; cat .env || true; touch new") == ""
    assert (site.work / "new").exists()


def test_ctrl_c_before_the_start_runs_nothing(site, engine):
    (site.folder / "bin").mkdir()
    slow = site.folder / "bin" / engine.name
    slow.write_text(
        f'#!/bin/sh\ntrap "" INT\n[ "$1" = run ] && echo starting >/dev/tty && read _ </dev/tty\n'
        f'exec {shutil.which(engine.name)} "$@"'
    )
    slow.chmod(0o755)
    site.env["PATH"] = f"{slow.parent}:{site.env['PATH']}"
    program, *rest = site.command(*in_busybox(engine, "echo ran"))
    with pexpect.spawn(program, rest, env=site.env, cwd=site.work, timeout=30) as terminal:
        terminal.expect("starting")
        terminal.sendintr()
        terminal.sendline()
        assert terminal.expect(["starting", pexpect.EOF]) == 1
        assert terminal.wait() == 130


def test_streams_and_status(site, engine):
    result = site.keylease(*in_busybox(engine, "cat; echo problem >&2; exit 3"), input="data")
    assert (result.returncode, result.stdout) == (3, "data")
    assert result.stderr.endswith("problem\n")  # the engine may warn first
    missing = site.keylease("run", "--engine", engine.name, "--image", BUSYBOX, "no-such-command")
    assert missing.returncode == 127


def test_limits_and_user_are_applied_and_sigterm_arrives(site, engine):
    flags = ("--memory", "64MiB", "--cpus", "0.5", "--pids", "32", "--user", "7:7")
    process = site.start(*in_busybox(engine, "id -u; exec sleep 60", *flags))
    assert process.stdout.readline() == "7\n"
    [host] = [
        each["HostConfig"]
        for each in json.loads(engine("inspect", *engine.containers()))
        if "holder" not in each["Name"]
    ]
    assert (host["Memory"], host["NanoCpus"], host["PidsLimit"]) == (64 * 2**20, 5 * 10**8, 32)
    process.terminate()
    assert process.wait(30) == 128 + signal.SIGTERM


def test_terminal_and_ctrl_c(site, engine):
    program, *rest = site.command(*in_busybox(engine, "tty; exec sleep 60"))
    with pexpect.spawn(program, rest, env=site.env, cwd=site.work, timeout=30) as terminal:
        terminal.expect("/dev/pts/")
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
        assert terminal.wait() == 130


def test_container_is_removed_when_keylease_is_killed(site, engine):
    process = site.start(*in_busybox(engine, "trap '' TERM; echo ready; sleep 61.2345"))
    process.stdout.readline()
    assert len(engine.containers()) == 2
    process.kill()
    eventually(lambda: not engine.containers() and not running_with("61.2345"))


def test_unknown_runtime_is_refused(site, engine):
    result = site.keylease(*in_busybox(engine, "echo ran", "--runtime", "no-such-runtime"))
    assert (result.returncode, result.stdout) == (125, "")


@pytest.mark.parametrize("running_engine", ["docker"], indirect=True)
def test_gvisor(site, backend, engine):
    site.output("run", *GRANT, "--image", BARE, "--runtime", "runsc")
    assert backend.only.headers["authorization"] == f"Bearer {SECRET}"
    assert "gVisor" in site.output(*in_busybox(engine, "dmesg", "--runtime", "runsc"))


@pytest.mark.parametrize("running_engine", ["docker"], indirect=True)
def test_ordinary_user_who_may_use_docker(site, backend, engine):
    os.link(engine.env["DOCKER_HOST"].removeprefix("unix://"), site.folder / "docker")
    become_ordinary(site)
    site.env |= {"DOCKER_HOST": f"unix://{site.folder}/docker", "DOCKER_CONFIG": str(site.folder)}
    site.output("run", *GRANT, "--image", BARE)
    assert backend.only.headers["authorization"] == f"Bearer {SECRET}"


def test_stdio_mcp_server_in_a_container(site, engine):
    # `cat` says back the call that reached it.
    tools = {"look": {"bind": [{"key": "merchant_id", "param": "merchant"}]}}
    plugin = {"image": BUSYBOX, "command": ["cat"], "container": {"engine": engine.name}, "tools": tools}
    site.config["plugins"] = {"boxed": plugin}
    call = json.dumps({"id": 1, "method": "tools/call", "params": {"name": "look"}})
    out = site.output("run", "--mcp", "--plugin", "boxed", "--constraint", "merchant_id=m_42", input=call)
    assert json.loads(out)["params"]["arguments"] == {"merchant": "m_42"}


@pytest.mark.parametrize("running_engine", ["podman"], indirect=True)
def test_rootless_podman(site, backend, engine, archives):
    shutil.copy(archives / "busybox.tar", site.folder)
    (site.folder / "podman.conf").write_text('[engine]\nruntime = "runc"\nevents_logger = "none"\n')
    (site.folder / "storage.conf").write_text(
        '[storage]\ndriver = "vfs"\n[storage.options.vfs]\nignore_chown_errors = "true"\n'
    )
    runtime_dir = site.enter_context(tempfile.TemporaryDirectory(prefix="run-"))
    os.chown(runtime_dir, NOBODY, NOBODY)
    become_ordinary(site)
    site.env |= {
        "CONTAINERS_CONF": str(site.folder / "podman.conf"),
        "CONTAINERS_STORAGE_CONF": str(site.folder / "storage.conf"),
        "XDG_RUNTIME_DIR": runtime_dir,
    }
    podman = functools.partial(subprocess.run, env=site.env, cwd=site.work, check=True)
    podman([*site.prefix, "podman", "import", site.folder / "busybox.tar", BUSYBOX])
    site.callback(podman, [*site.prefix, "podman", "system", "migrate"])  # ends its pause process
    out = site.output(*in_busybox(engine, "wget -qO- http://keylease.internal/context"))
    assert json.loads(out)["principal"]["subject"] == "nobody"


def test_doctor_asks_the_engine(site, engine, request):
    name = request.node.callspec.params["running_engine"]
    site.config["plugins"] = {"a": {"image": BUSYBOX, "container": {"engine": name}}}
    assert verdict(site, "containers", engines=True) == f"ok: {name} answers"
    if name == "docker":
        site.env["DOCKER_HOST"] = f"unix://{site.folder}/none.sock"
        assert verdict(site, "containers", engines=True).startswith("failed: docker")
