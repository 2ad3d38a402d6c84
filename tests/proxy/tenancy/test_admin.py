import itertools
import json
import time

import httpx
import jwt
import pytest
import yaml

from keylease import ApiError, Client
from tests.support.raw import eventually, free_port
from tests.support.service import Service, refusal, reload

SHARED = "shared-canary-0123456789abcdef012"
HS256 = {"type": "oidc", "issuer": "globex", "audience": ["keylease"], "algorithms": ["HS256"]}


def shared_token(sub="alice"):
    return jwt.encode({"iss": "globex", "aud": "keylease", "sub": sub, "exp": time.time() + 600}, SHARED)


@pytest.fixture(autouse=True)
def globex(site, acme):
    site.config["tenants"]["globex"] = {}


def test_provider_set_at_run_time_is_kept_and_its_secrets_are_never_shown(site, store):
    first = Service(site)
    assert refusal(first.start_run, tenant="globex", user_token=shared_token()) == "identity_rejected"
    info = first.api.tenant("globex").set_identity(HS256 | {"secret": SHARED})
    assert (info.source, info.settings) == ("api", HS256 | {"secret": "[secret]"})
    assert first.start_run(tenant="globex", user_token=shared_token()).principal == "user:alice"
    first.process.terminate()

    tenant = Service(site).api.tenant("globex")
    assert tenant.identity() == info
    assert tenant.validate_token(shared_token()).member.subject == "alice"
    assert "signature" in tenant.validate_token(shared_token()[:-4] + "AAAA").reason
    assert refusal(tenant.set_identity, info.settings) == "invalid_request"  # the mask is no secret
    [event] = site.reports("events", "--type", "idp.configured")
    assert (event["tenant"], event["data"]["settings"], event["data"]["by"][:4]) == (
        "globex",
        info.settings,
        "key:",
    )
    assert "canary" not in f"{first.log}{site.sql('SELECT * FROM sealed')}{site.sql('SELECT * FROM events')}"
    assert tenant.remove_identity().source is None
    assert not tenant.validate_token(shared_token()).valid


def test_command_reads_the_secrets_that_its_file_names_and_proxy_yaml_wins(site, acme):
    (site.work / "idp.yaml").write_text(yaml.safe_dump(HS256 | {"secret": {"env": "SHARED"}}))
    site.env |= {"SHARED": SHARED, "KEYLEASE_TENANT": "globex"}
    site.output("identity", "set", "idp.yaml")
    assert "proxy.yaml, which wins" in site.complaint("identity", "set", "idp.yaml", "--tenant", "acme")
    del site.env["SHARED"]
    assert yaml.safe_load(site.output("identity", "get")) == HS256 | {"secret": "[secret]"}
    site.output("token", "validate", typed=shared_token())

    site.config["tenants"]["globex"] = acme.tenant
    assert site.reports("identity", "get")[0]["source"] == "file"
    assert site.keylease("token", "validate", typed=shared_token()).returncode == 1


def test_sent_settings_reach_none_of_the_services_files_or_variables(site):
    tenant = Service(site).api.tenant("globex")
    for settings, why in [
        (HS256 | {"secret": {"env": "PATH"}}, "only proxy.yaml"),
        (
            {"type": "webhook", "url": "https://other.test/", "secret": {"file": "/etc/hostname"}},
            "only proxy.yaml",
        ),
        ({"type": "oidc", "issuer": "x", "audience": "y", "jwks_file": "/etc/hostname"}, "only proxy.yaml"),
        ({"type": "saml", "entity_id": "x", "metadata_file": "token"}, "only proxy.yaml"),
        (HS256 | {"secret": SHARED, "isuer": "x"}, "did you mean `issuer`"),
        ({"type": "kerberos"}, "one of: entra_id"),
    ]:
        with pytest.raises(ApiError, match=why) as raised:
            tenant.set_identity(settings)
        assert (raised.value.code, "canary" in str(raised.value)) == ("invalid_request", False)


@pytest.mark.parametrize("kind", ["person", "key"])
def test_tenants_admin_manages_that_tenant_only(site, acme, kind):
    service = Service(site)
    service.api.tenant("globex").set_identity(HS256 | {"secret": SHARED})
    service.api.tenant("acme").set_member("olga", role="owner")
    service.api.tenant("acme").set_member("alice", role="admin")
    key = site.output("api-key", "create", "okta", "--manage", "acme").strip()
    admin = (
        service.as_person(acme.token()) if kind == "person" else site.enter_context(Client(service.url, key))
    )
    runs = {}
    for tenant, token in (("globex", shared_token()), ("acme", acme.token("bob"))):
        runs[tenant] = service.start_run(tenant=tenant, user_token=token).id
        service.client().get("/")

    own = admin.tenant("acme")
    assert own.set_member("bob", role="admin").role == "admin"
    assert [member.subject for member in own.members()] == ["alice", "bob", "olga"]
    assert own.identity().source == "file"
    for name in ("globex", "undeclared"):
        other = admin.tenant(name)
        assert {
            *map(refusal, (other.identity, other.remove_identity, other.members, other.directory_status)),
            *(
                refusal(call, "alice")
                for call in (other.set_member, other.remove_member, other.validate_token)
            ),
            refusal(other.set_identity, HS256),
            refusal(other.sync_directory, [{"subject": "alice"}]),
        } == {"forbidden"}
    assert {
        refusal(own.set_member, "alice", role="owner"),
        refusal(own.set_member, "olga", role="member"),
        refusal(own.remove_member, "olga"),
        refusal(own.set_identity, HS256),
        refusal(admin.start_run, tenant="acme", user_token=acme.token()),
    } == {"forbidden"}
    assert ([run.id for run in admin.runs()], [record.run_id for record in admin.audit()]) == (
        [runs["acme"]],
    ) * 2
    assert (refusal(admin.end_run, runs["globex"]), admin.end_run(runs["acme"]).state) == (
        "not_found",
        "ended",
    )
    assert {event.tenant for event in itertools.islice(admin.events(after=0), 6)} == {"acme"}


def test_role_is_read_for_each_call_and_an_owner_sets_the_provider(site):
    service = Service(site)
    operator = service.api.tenant("globex")
    operator.set_identity(HS256 | {"secret": SHARED})
    person = service.as_person(shared_token(), "globex")
    assert (refusal(person.tenant("globex").members), list(person.runs("all"))) == ("forbidden", [])
    operator.set_member("alice", role="owner")
    person.tenant("globex").set_member("bob", role="owner")
    person.tenant("globex").set_identity(HS256 | {"secret": SHARED, "issuer": "another"})
    assert refusal(person.whoami) == "unauthorized"


def test_commands_work_through_a_service(site, monkeypatch):
    monkeypatch.setattr("keylease.client.wire.PAGE", 2)
    service = Service(site)
    site.env |= {
        "KEYLEASE_URL": service.url,
        "KEYLEASE_API_KEY": site.admin_key,
        "KEYLEASE_CONFIG": "none.yaml",
    }
    assert "--tenant" in site.complaint("member", "list")
    site.env["KEYLEASE_TENANT"] = "globex"
    (site.work / "idp.yaml").write_text(yaml.safe_dump(HS256 | {"secret": {"file": "shared"}}))
    (site.work / "shared").write_text(SHARED)
    site.output("identity", "set", "idp.yaml")
    site.output("token", "validate", typed=shared_token())
    site.output(
        "directory",
        "sync",
        "-",
        typed="subject\n" + "".join(f"p{n}\n" for n in range(20_000, 20_005)) + "\n" * 300_000,
    )
    site.output("member", "set", "spiffe://acme.test/a?b", "--workload", "--external-id", "W/1")
    assert (
        site.output("member", "list", "--external-id", "W/1")
        == "workload:spiffe://acme.test/a?b  role: member  external id: W/1\n"
    )
    site.output("member", "remove", "spiffe://acme.test/a?b", "--workload")
    assert len(site.reports("member", "list")) == site.reports("directory", "status")[0]["members"] == 5
    assert "no such member" in site.complaint("member", "list", "--external-id", "W/1")


@pytest.mark.parametrize("path", ["directory", "scim/v2/Users"])
def test_admin_who_is_removed_while_their_request_drips_in_changes_nothing(site, acme, path):
    service = Service(site)
    tenant = service.api.tenant("acme")
    tenant.set_member("eve", role="admin")
    headers = {"Authorization": f"Bearer {tenant.finish_login(token=acme.token('eve')).token}"}

    def body():
        yield b" "
        time.sleep(0.3)
        tenant.remove_member("eve")
        yield b'[{"subject": "eve", "role": "admin"}]'

    reply = httpx.post(f"{service.url}/v1/tenants/acme/{path}", content=body(), headers=headers)
    assert (reply.status_code, tenant.members()) == (401, [])


def test_admins_sync_leaves_owners_alone(site):
    service = Service(site)
    owner = service.api.tenant("acme").set_member("olga", role="owner", external_id="1", tags=["a"])
    key = site.output("api-key", "create", "hr", "--manage", "acme").strip()
    tenant = site.enter_context(Client(service.url, key)).tenant("acme")
    assert tenant.sync_directory([{"subject": "olga", "external_id": "2", "tags": []}]).kept_owners == [
        "user:olga"
    ]
    assert tenant.members() == [owner]


def test_new_secret_ends_the_sessions_and_bad_settings_replace_nothing(site):
    service = Service(site)
    tenant = service.api.tenant("globex")
    tenant.set_identity(HS256 | {"secret": SHARED})
    person = service.as_person(shared_token(), "globex")
    assert refusal(tenant.set_identity, HS256 | {"secret": "short"}) == "invalid_request"
    headers = {"Authorization": f"Bearer {site.admin_key}", "Content-Type": "application/json"}
    for method, path, body in (
        ("PUT", "identity", HS256 | {"secret": SHARED, "issuer": "\ud800"}),
        ("POST", "sessions", {"ticket": "x", "fields": {"code": "\ud800"}}),
    ):
        url = f"{service.url}/v1/tenants/globex/{path}"
        assert httpx.request(method, url, content=json.dumps(body), headers=headers).status_code == 400
    person.whoami()
    tenant.set_identity(HS256 | {"secret": SHARED[::-1]})
    assert refusal(person.whoami) == "unauthorized"
    shown = tenant.set_identity({"type": "webhook", "url": "https://other.test/f?code=canary"})
    assert "canary" not in f"{shown}{site.output('events')}"
    for settings in (shown.settings, {"type": "webhook", "url": "https://other.test/", "secret": "short"}):
        assert refusal(tenant.set_identity, settings) == "invalid_request"


@pytest.mark.parametrize("is_removed", [False, True])
def test_sessions_stay_ended_when_a_change_of_provider_is_undone(site, acme, is_removed):
    service = Service(site)
    person = service.as_person(acme.token())
    site.config["tenants"]["acme"] = {} if is_removed else {"identity": acme.identity | {"subjects": ["bob"]}}
    reload(site, service)
    eventually(lambda: not site.sql("SELECT 1 FROM sealed WHERE name LIKE 'session/%'"))
    site.config["tenants"]["acme"] = acme.tenant
    reload(site, service)
    assert refusal(person.whoami) == "unauthorized"
    assert service.as_person(acme.token()).whoami().member.subject == "alice"


def test_misspelt_or_repeated_parameter_changes_nothing(site):
    service = Service(site)
    (tenant := service.api.tenant("acme")).set_member("alice")
    headers = {"Authorization": f"Bearer {site.admin_key}"}
    for query, why in (("dry-run=true", "did you mean `dry_run`?"), ("dry_run=true&dry_run=0", "repeated")):
        url = f"{service.url}/v1/tenants/acme/directory?remove_unlisted=true&{query}"
        assert why in httpx.post(url, content="subject\nbob\n", headers=headers).json()["message"]
    assert [member.subject for member in tenant.members()] == ["alice"]


def test_external_id_that_is_set_finds_only_its_holder(site, acme):
    acme.identity["claims"] = {"external_id": "number"}
    service = Service(site)
    service.as_person(acme.token("mallory", number="E1"))
    (tenant := service.api.tenant("acme")).set_member("alice", external_id="E1")
    assert [member.subject for member in tenant.members(external_id="E1")] == ["alice"]


def test_consent_is_seen_only_by_its_user_and_their_launcher(site, acme):
    urls = {"authorize_url": "https://other.test/auth", "token_url": "https://other.test/token"}
    site.api["credential"] = {"type": "oauth", "client_id": "c", **urls}
    site.config["consent"] = {"port": free_port()}
    service = Service(site)
    alice = service.as_person(acme.token())
    consent = alice.connections().connect("api")
    for client in (alice, service.api):
        assert client.connections().consent(consent.id).state == "pending"
    key = site.output("api-key", "create", "theirs", "--manage", "globex").strip()
    for client in (service.as_person(acme.token("bob")), site.enter_context(Client(service.url, key))):
        assert refusal(client.connections().consent, consent.id) == "not_found"
