import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from spiffe._proto import workload_pb2, workload_pb2_grpc

from keylease import ConfigError, load_config
from tests.support.issuer import jwk, sign
from tests.support.oidc_provider import CLIENT_SECRET
from tests.support.service import Service, refusal
from tests.support.site import GRANT

CLUSTER, ACCOUNT = "https://kubernetes.default.svc", "system:serviceaccount:jobs:nightly"
SPIFFE_ID = "spiffe://acme.test/scheduler"


def projected(sub=ACCOUNT, name="cluster", **claims):
    return sign({"iss": CLUSTER, "aud": ["keylease"], "sub": sub} | claims, "RS256", name)


@pytest.fixture
def cluster(site, acme):
    (site.folder / "cluster.json").write_text(json.dumps({"keys": [jwk("RS256", "cluster")]}))
    issuer = {"type": "oidc", "issuer": CLUSTER, "audience": "keylease", "jwks_file": "cluster.json"}
    acme.tenant["workloads"] = [issuer | {"subjects": "system:serviceaccount:jobs:*"}]


@pytest.fixture
def mount(site):
    """Writes the token as the kubelet does: in a new folder, to which a link is then switched."""
    site.config["workload"] = {"type": "file", "path": "mount/token"}
    (folder := site.folder / "mount").mkdir()
    (folder / "token").symlink_to("..data/token")

    def write(token):
        (new := folder / f"..{os.urandom(4).hex()}").mkdir()
        (new / "token").write_text(token)
        (folder / "..new").symlink_to(new.name)
        (folder / "..new").replace(folder / "..data")

    return write


def issued_to(site):
    site.output("context", "issue", "--workload")
    return site.reports("context", "list")[0]["principal"]


def test_projected_token_is_verified_hidden_and_read_again(site, cluster, mount):
    mount(projected())
    script = "curl -fsS https://api.test/; cat ../mount/token ../mount/..*/token || true"
    assert site.sh(script, "--workload", "--read", "..") == '{"ok":true}'
    assert [(r["principal"], r["tenant"]) for r in site.audit()] == [(f"workload:{ACCOUNT}", "acme")]
    mount(projected(ACCOUNT + "-2"))
    assert issued_to(site) == f"workload:{ACCOUNT}-2"
    assert site.output("token", "validate", "--workload").startswith(f"valid: workload:{ACCOUNT}-2")
    for token, why in (
        (projected(name="forger"), "no RS256 key"),
        (projected(exp=1), "expired"),
        ("", "empty"),
    ):
        mount(token)
        assert why in site.complaint("context", "issue", "--workload")


def test_static_token_of_the_tenants_own_provider(site, acme, mount):
    mount(acme.token("cron"))
    assert issued_to(site) == "workload:cron"
    mount(projected())
    assert "RS256" in site.complaint("context", "issue", "--workload")


def test_with_no_tenant_the_file_is_believed(site, mount):
    mount(projected())
    assert issued_to(site) == f"workload:{ACCOUNT}"
    mount(projected(exp=1))
    assert "expired" in site.complaint("context", "issue", "--workload")


def test_remote_workload_and_user_cannot_pass_for_each_other(site, acme, cluster, mount):
    service = Service(site)
    assert service.start_run(workload_token=projected()).principal == f"workload:{ACCOUNT}"
    session = service.api.tenant("acme").finish_login(token=acme.token()).token
    assert {
        refusal(service.start_run, workload_token=projected("system:serviceaccount:default:stranger")),
        refusal(service.start_run, workload_token=projected(aud=[CLUSTER])),
        refusal(service.start_run, workload_token=acme.token()),
        refusal(service.start_run, workload_token=session),
        refusal(service.start_run, user_token=projected()),
        refusal(service.start_run, user_token=acme.token("app", client_id="app")),
    } == {"identity_rejected"}
    mount(projected(ACCOUNT + "-2"))
    site.sh(
        "true", "--workload", "--service", service.url, env=site.env | {"KEYLEASE_API_KEY": site.admin_key}
    )
    assert next(service.api.runs("all")).principal == f"workload:{ACCOUNT}-2"


def test_clients_own_token_from_a_real_provider_is_a_workloads(site, idp, check):
    site.config["tenants"] = {
        "acme": {"identity": {"type": "oidc", "issuer": "https://idp.test", "audience": "keylease"}}
    }
    form = {"grant_type": "client_credentials", "resource": "urn:example:keylease"}
    token = idp.call(
        "POST", "/token", data=form | {"client_id": "body", "client_secret": CLIENT_SECRET}
    ).json()["access_token"]
    assert {(check(token, offered).kind, check(token).subject) for offered in ("user", "workload")} == {
        ("workload", "body")
    }


def test_workload_issuer_must_say_whose_workloads(site, acme, cluster):
    del acme.tenant["workloads"][0]["subjects"]
    with pytest.raises(ConfigError, match="needs `subjects`"):
        load_config(site.save())


class Agent(workload_pb2_grpc.SpiffeWorkloadAPIServicer):
    """SPIRE can't be installed here. This is the Workload API's FetchJWTSVID, from its own protobuf."""

    def FetchJWTSVID(self, request, context):
        if ("workload.spiffe.io", "true") not in context.invocation_metadata():
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "security header missing from request")
        if request.spiffe_id not in ("", SPIFFE_ID):
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "no identity issued")
        token = sign({"sub": SPIFFE_ID, "aud": list(request.audience)}, name="spire")
        return workload_pb2.JWTSVIDResponse(svids=[workload_pb2.JWTSVID(spiffe_id=SPIFFE_ID, svid=token)])


@pytest.fixture
def spiffe(site, acme):
    keys = [jwk("ES256", "spire", use="jwt-svid"), jwk("ES256", "x509", use="x509-svid")]
    (site.folder / "bundle.json").write_text(json.dumps({"keys": keys}))
    issuer = {
        "type": "spiffe",
        "trust_domain": "acme.test",
        "audience": "keylease",
        "bundle_file": "bundle.json",
    }
    acme.tenant["workloads"] = [issuer | {"subjects": "*"}]


def test_svid_is_verified_against_its_trust_domains_bundle(spiffe, check):
    def svid(sub=SPIFFE_ID, name="spire", aud="keylease"):
        return sign({"sub": sub, "aud": [aud]}, name=name)

    assert check(svid(), "workload").subject == SPIFFE_ID
    assert "none of the issuers" in check.refusal(svid("spiffe://acme.test.example/a"), "workload")
    assert "no ES256 key" in check.refusal(svid(name="x509"), "workload")
    assert "audience" in check.refusal(svid(aud="other"), "workload")


def test_svid_comes_from_the_workload_api_and_signals_still_reach_the_command(site, spiffe):
    server = grpc.server(site.enter_context(ThreadPoolExecutor(1)))
    workload_pb2_grpc.add_SpiffeWorkloadAPIServicer_to_server(Agent(), server)
    server.add_insecure_port(address := f"unix://{site.folder}/agent")
    server.start()
    site.callback(server.stop, 0)
    site.config["workload"] = {"type": "spiffe", "audience": "keylease"}
    site.env["SPIFFE_ENDPOINT_SOCKET"] = address
    script = "trap 'exit 7' TERM; curl -fsS https://api.test/; echo; sleep 30 & wait"
    run = site.start("run", *GRANT, "--workload", "sh", "-c", script, stderr=subprocess.PIPE)
    assert run.stdout.readline() == '{"ok":true}\n'
    run.send_signal(signal.SIGTERM)
    assert (run.wait(20), run.stderr.read()) == (7, "")
    assert site.audit()[0]["principal"] == f"workload:{SPIFFE_ID}"

    site.config["workload"] |= {"socket": address, "spiffe_id": "spiffe://acme.test/other"}
    assert "no identity issued" in site.complaint("context", "issue", "--workload")
    site.config["workload"]["socket"] = "absent"
    assert "gave no token" in site.complaint("context", "issue", "--workload")


def test_workload_of_the_users_own_issuer_is_never_taken_for_a_user(acme, check):
    acme.tenant["workloads"] = [acme.identity | {"subjects": "svc-*"}]
    assert [check(acme.token(subject)).kind for subject in ("svc-1", "alice")] == ["workload", "user"]
    assert "`subjects`" in check.refusal(acme.token("alice"), "workload")


def test_workload_whose_own_check_fails_is_not_taken_for_a_user(acme, check):
    acme.tenant["workloads"] = [acme.identity | {"subjects": "svc-*", "audience": "jobs"}]
    assert "is a workload's under tenants.acme.workloads, but" in check.refusal(acme.token("svc-1"))
    assert check(acme.token("alice")).kind == "user"
