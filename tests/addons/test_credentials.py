import asyncio
import base64
import time
from concurrent.futures import ThreadPoolExecutor

import jwt
import pytest

from keylease import Lease, Principal, Secret, load_config
from providers.credentials.signed_jwt import SignedJwt
from tests.support.proxy import code
from tests.support.raw import eventually, refusal_in
from tests.support.site import PLACEHOLDER, SEARCH, SECRET


def basic(text):
    return "Basic " + base64.b64encode(text.encode()).decode()


def claims(seen):
    return jwt.decode(seen.headers["authorization"].split()[1], options={"verify_signature": False})


@pytest.fixture
def mints(site, monkeypatch):
    """Makes the provider's credential a signed JWT that is slow to mint, and lists each mint."""
    site.api |= {"credential": {"type": "signed_jwt"}, "scopes": ["read", "write"], "audience": "ledger"}
    asked, real = [], SignedJwt.mint

    async def mint(self, request):
        asked.append(request)
        await asyncio.sleep(0.2)
        return await real(self, request)

    monkeypatch.setattr(SignedJwt, "mint", mint)
    return asked


@pytest.mark.parametrize(
    ("inject", "sent", "header", "expected"),
    [
        ({}, {}, "authorization", f"Bearer {SECRET}"),
        ({}, {"Authorization": f"token {PLACEHOLDER}"}, "authorization", f"Bearer {SECRET}"),
        ({}, {"Authorization": "Bearer"}, "authorization", f"Bearer {SECRET}"),
        (
            {"type": "header", "name": "X-Key", "format": "Key {token}"},
            {"x-key": PLACEHOLDER},
            "x-key",
            f"Key {SECRET}",
        ),
        (
            {"type": "basic", "username": "git"},
            {"Authorization": basic(f"me:{PLACEHOLDER}")},
            "authorization",
            basic(f"git:{SECRET}"),
        ),
        ({"type": "basic", "username": "{token}", "password": ""}, {}, "authorization", basic(f"{SECRET}:")),
    ],
)
def test_credential_is_attached_in_the_declared_form(site, backend, inject, sent, header, expected):
    site.api["inject"] = inject
    site.serve().client().get("/", headers=sent)
    assert backend.only.headers.getlist(header) == [expected]
    assert PLACEHOLDER not in str(backend.only)


def test_credential_in_the_query_leaves_the_rest_as_spelt(site, backend):
    site.api["inject"] = {"type": "query", "name": "key"}
    proxy = site.serve()
    proxy.client().get(f"/a?x=%7e+b&key={PLACEHOLDER}&x")
    assert backend.only.target == "/a?x=%7e+b&x&key=canary-7Qx%2BZk%2F9fLw2%3DmVt8Rb"
    assert "canary" not in str(proxy.records())


FOREIGN = [
    ("/", [("Authorization", "Bearer strangers")]),
    ("/", [("Authorization", basic("stranger:password"))]),
    ("/", [("Authorization", f"Bearer {PLACEHOLDER}"), ("Authorization", "Bearer strangers")]),
    ("/", [("Authorization", f"Bearer {PLACEHOLDER}-other")]),
    ("/", [("X_API_KEY", "strangers")]),
    ("/", [("Cookie", "theme=dark; _gitlab_session=strangers")]),
    ("/?access%5Ftoken=strangers", []),
    ("/?api_key=" + "+" * 60_000 + "x", []),
    ("/?a=b;access_token=strangers", []),
]


def test_foreign_credential_is_refused(site, backend):
    client = site.serve().client()
    assert {code(client.get(url, headers=headers)) for url, headers in FOREIGN} == {"foreign_credential"}
    assert backend.seen == []


def test_foreign_credential_may_pass_and_never_gains_ours(site, backend):
    site.api["foreign_credentials"] = "pass"
    client = site.serve().client()
    for url, headers in FOREIGN:
        client.get(url, headers=headers)
        assert backend.seen[-1].target == url
        assert backend.seen[-1].headers.getlist("authorization") == [
            v for k, v in headers if k == "Authorization"
        ]
    assert len(backend.seen) == len(FOREIGN)


def test_placeholder_in_a_body_is_plain_text(site, backend):
    site.serve().client().post("/", content=PLACEHOLDER)
    assert backend.only.body == PLACEHOLDER.encode()


def test_connection_header_cannot_have_the_credential_dropped(site, raw):
    site.serve().client().get("/", headers={"Connection": "keep-alive, Authorization"})
    assert b"Connection: keep-alive\r\n" in raw.received[0]


def test_trace_is_refused(site):
    assert code(site.serve().client().request("TRACE", "/")) == "route_not_allowed"


def test_token_states_the_run_and_verifies_against_the_jwks(site, backend, mints):
    proxy = site.serve()
    proxy.client().get("/")
    token = backend.only.headers["authorization"].split()[1]
    key = jwt.PyJWKSet.from_dict(proxy.keys.jwks())[jwt.get_unverified_header(token)["kid"]]
    stated = jwt.decode(token, key, ["EdDSA"], audience="ledger", issuer="keylease")
    assert (stated["sub"], stated["scope"], stated["run_id"]) == ("alice", "read write", proxy.context.run_id)
    assert stated["constraints"] == {"merchant_id": "m_42"}
    assert stated["exp"] - stated["iat"] == 300


def test_token_does_not_outlive_its_run(site, backend, mints):
    proxy = site.serve()
    context, token = proxy.start_run(ttl=60)
    proxy.client(token).get("/")
    assert claims(backend.only)["exp"] == context.expires_at


def test_nothing_is_minted_for_a_refused_request(site, backend, mints):
    site.api["routes"] = [SEARCH]
    proxy = site.serve()
    client = proxy.client()
    assert code(client.get("/other")) == "route_not_allowed"
    assert code(client.post("/search", json={"filters": {"merchant_id": "m_7"}})) == "constraint_violation"
    assert code(client.post("/search", json=[])) == "request_ambiguous"
    assert code(client.post("/search", json={}, headers={"X-Api-Key": "x"})) == "foreign_credential"
    assert refusal_in(proxy.exchange(b"POST /search HTTP/1.1\r\nHost: other.test")) == "host_mismatch"
    assert mints == []


def test_concurrent_requests_share_one_mint(site, backend, mints):
    client = site.serve().client()
    with ThreadPoolExecutor(20) as pool:
        assert set(pool.map(lambda _: client.get("/").status_code, range(40))) == {200}
    assert len(mints) == len({seen.headers["authorization"] for seen in backend.seen}) == 1


def test_lease_never_serves_another_run(site, backend, mints):
    proxy = site.serve()
    runs = [
        proxy.start_run(),
        proxy.start_run(),
        proxy.start_run(constraints={"merchant_id": "m_7"}),
        proxy.start_run(Principal("user", "bob")),
    ]
    for context, token in runs * 2:
        proxy.client(token).get("/")
        stated = claims(backend.seen[-1])
        assert (stated["run_id"], stated["sub"]) == (context.run_id, context.principal.subject)
        assert stated["constraints"] == context.constraints
    assert len(mints) == 4


def test_lease_is_renewed_before_it_expires(site, backend):
    site.api["credential"] = {"type": "signed_jwt", "ttl": 7}
    client = site.serve().client()
    while len({claims(seen)["jti"] for seen in backend.seen}) < 2:
        before = time.time()
        assert client.get("/").status_code == 200
        assert claims(backend.seen[-1])["exp"] > before + 1
        time.sleep(0.05)


def test_leases_are_dropped_when_the_run_ends(site):
    proxy = site.serve()
    proxy.client().get("/")
    leases, provider = proxy.engine.services.leases, proxy.config.providers["api"]
    assert leases.scrubber(proxy.context.run_id, "api", provider, None)
    proxy.wait_for(proxy.engine.end_run(proxy.context.run_id))
    assert leases.scrubber(proxy.context.run_id, "api", provider, None) is None


def test_lease_that_expired_on_its_way_is_an_outage(site, backend, mints, monkeypatch):
    async def slow(self, request):
        lease = Lease(Secret(SECRET), time.time() + 0.05)
        await asyncio.sleep(0.1)
        return lease

    monkeypatch.setattr(SignedJwt, "mint", slow)
    assert code(site.serve().client().get("/")) == "provider_unreachable"
    assert backend.seen == []


def test_expired_lease_is_never_sent(site, backend, mints, monkeypatch):
    async def stale(self, request):
        return Lease(Secret(SECRET), time.time() - 1)

    monkeypatch.setattr(SignedJwt, "mint", stale)
    assert code(site.serve().client().get("/")) == "provider_misconfigured"
    assert backend.seen == []


def test_rotated_secret_is_used_with_no_restart(site, backend):
    client = site.serve().client()
    client.get("/")
    (site.folder / "token").write_text("rotated")
    eventually(lambda: client.get("/") and backend.seen[-1].headers["authorization"] == "Bearer rotated")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_secret_file_saved_on_windows_reads_clean(site, backend, encoding):
    (site.folder / "token").write_bytes(f"{SECRET}\r\n".encode(encoding))
    site.serve().client().get("/")
    assert backend.only.headers["authorization"] == f"Bearer {SECRET}"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        ("\n", "is empty"),
        (f"{SECRET}\nX-Evil: 1", "not one line"),
        ("x" * 70000, "64 KiB"),
    ],
    ids=["missing", "empty", "two lines", "huge"],
)
def test_bad_secret_is_explained_to_the_operator_alone_and_recovers(site, backend, content, cause):
    token = site.folder / "token"
    token.unlink() if content is None else token.write_text(content)
    proxy = site.serve()
    client = proxy.client()
    response = client.get("/")
    assert code(response) == "provider_misconfigured"
    assert cause not in response.text
    assert cause in proxy.records()[0].detail
    token.write_text(SECRET)
    eventually(lambda: client.get("/").is_success)


def test_secret_from_the_environment(site, backend):
    site.api["credential"]["value"] = {"env": "REAL_TOKEN"}
    site.env["REAL_TOKEN"] = SECRET
    assert SECRET not in site.sh("curl -fsS https://api.test/; env")
    assert backend.only.headers["authorization"] == f"Bearer {SECRET}"


def test_narrowed_placeholder_keeps_its_meaning_through_a_reload(site, backend):
    site.api |= {"credential": {"type": "signed_jwt"}, "scopes": ["a", "b", "c"]}
    client = (proxy := site.serve()).client()
    asked = {"audience": "api.test", "scopes": ["b"]}
    token = client.post("http://keylease.internal/token", json=asked).json()["access_token"]
    site.api["scopes"] = ["b", "c"]
    proxy.engine.apply(load_config(site.save()))
    client.get("/", headers={"Authorization": f"Bearer {token}"})
    assert proxy.records()[-1].scopes == ["b"]
