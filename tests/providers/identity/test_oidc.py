import asyncio
import base64
import contextlib
import gzip
import hmac
import json
import re
import time

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from hypothesis import given
from hypothesis import strategies as st
from starlette.responses import JSONResponse, RedirectResponse, Response

from keylease import ConfigError, IdentityError, NetworkError, Secret, load_config
from proxy.tenancy.gate import matches
from tests.support.issuer import URL, jwk, key

SHARED = "shared-canary-0123456789abcdef012"


def encoded(*parts):
    data = (part if isinstance(part, bytes) else json.dumps(part).encode() for part in parts)
    return ".".join(base64.urlsafe_b64encode(each).rstrip(b"=").decode() for each in data)


def claims(**more):
    return {"iss": URL, "aud": "keylease", "sub": "alice", "exp": time.time() + 600} | more


@pytest.mark.parametrize("algorithm", ["RS256", "ES256", "EdDSA"])
def test_only_the_configured_algorithm_is_taken(acme, check, algorithm):
    acme.identity["algorithms"] = algorithm.lower()
    acme.keys = [jwk(each) for each in ("RS256", "ES256", "EdDSA")]
    assert check(acme.token(algorithm=algorithm)).subject == "alice"
    for other in {"RS256", "ES256", "EdDSA"} - {algorithm}:
        assert f"signed with '{other}'" in check.refusal(acme.token(algorithm=other))
    assert "signature" in check.refusal(
        acme.token("alice", algorithm, "forger", {"kid": f"{algorithm}-first"})
    )


def test_token_cannot_choose_no_signature_its_own_key_or_the_public_key_as_a_secret(acme, check, backend):
    public = (
        key("ES256")
        .public_key()
        .public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    )
    unsigned = encoded({"alg": "HS256", "kid": "ES256-first"}, claims())
    assert "HS256" in check.refusal(f"{unsigned}.{encoded(hmac.digest(public, unsigned.encode(), 'sha256'))}")
    assert "none" in check.refusal(encoded({"alg": "none"}, claims(), b""))
    own = {"kid": None, "jwk": jwk("ES256", "forger"), "jku": f"{URL}/forger"}
    assert "signature" in check.refusal(acme.token(name="forger", header=own))
    assert "/forger" not in [seen.target for seen in backend.seen]


def test_shared_secret(site, acme, check, backend):
    (site.folder / "shared").write_text(SHARED)
    acme.identity |= {"algorithms": ["HS256"], "secret": {"file": "shared"}}
    assert check(jwt.encode(claims(), SHARED)).subject == "alice"
    assert "signature" in check.refusal(jwt.encode(claims(), SHARED[::-1]))
    assert "ES256" in check.refusal(acme.token())
    assert backend.seen == []
    (site.folder / "shared").write_text("short")
    assert "at least 32" in check.failure(jwt.encode(claims(), SHARED))


def test_claims_are_checked_with_a_minute_of_skew(acme, check):
    now = int(time.time())
    for good in (
        {"exp": now - 45},
        {"nbf": now + 45},
        {"iat": now + 45},
        {"iat": None},
        {"aud": ["x", "keylease"]},
    ):
        assert check(acme.token(**good)).subject == "alice"
    for bad, why in [
        ({"exp": now - 75}, "expired at"),
        ({"nbf": now + 75}, "not valid until"),
        ({"iat": now + 75}, "not valid until"),
        ({"exp": None}, "no `exp`"),
        ({"exp": str(now + 600)}, "not a time"),
        ({"exp": float("nan")}, "not a time"),
        ({"exp": now * 1000}, "not a time"),
        ({"iss": URL + "/"}, "issuer"),
        ({"iss": [URL]}, "issuer"),
        ({"iss": None}, "issuer"),
        ({"aud": "keylease-dev"}, "audience"),
        ({"aud": None}, "audience"),
        ({"sub": None}, "no `sub`"),
        ({"sub": {"a": 1}}, "not text"),
        ({"sub": "alice\nbob"}, "one line"),
        ({"sub": "alice "}, "one line"),
        ({"groups": [1]}, "not a list of names"),
        ({"events": {}}, "reports an event"),
    ]:
        assert why in check.refusal(acme.token(**bad)), bad


def test_claims_map_to_subject_external_id_and_groups(acme, check):
    acme.identity["claims"] = {
        "subject": "email",
        "external_id": "https://acme.test/id",
        "groups": "realm.roles",
    }
    stated = {"email": "Alice@Acme.test", "https://acme.test/id": 1001, "realm": {"roles": ["eng", "ops"]}}
    found = check(acme.token(**stated))
    assert (found.subject, found.external_id, found.groups) == ("alice@acme.test", "1001", ("eng", "ops"))
    assert check(acme.token(email="\u212a@acme.test")).subject != "k@acme.test"
    assert "not verified" in check.refusal(acme.token(**stated, email_verified=False))


def test_subjects_limit_who_is_taken(acme, check):
    acme.identity["subjects"] = ["*@Acme.test"]
    assert check(acme.token("Bob@acme.test")).subject == "bob@acme.test"
    assert "`subjects`" in check.refusal(acme.token("bob@acme.test.example"))


@given(st.text("ab[]?!-.*", max_size=6), st.text("ab[]?!-.", max_size=6))
def test_only_the_star_is_special_in_a_subject_pattern(pattern, subject):
    assert matches(pattern, subject) == bool(
        re.fullmatch(".*".join(map(re.escape, pattern.split("*"))), subject)
    )


def test_any_header_and_claims_are_refused_in_words(acme, check):
    values = st.recursive(
        st.none() | st.booleans() | st.floats() | st.text(max_size=5) | st.sampled_from(["ES256", "\ud800"]),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
        max_leaves=3,
    )

    @given(
        st.dictionaries(st.sampled_from(["alg", "kid", "crit", "b64"]), values, max_size=2),
        st.dictionaries(
            st.sampled_from(["iss", "aud", "sub", "exp", "nbf", "iat", "groups", "cid"]), values, max_size=2
        ),
    )
    def holds(header, stated):
        check.refusal(encoded({"alg": "ES256"} | header, claims(**stated), b"x" * 64))
        with contextlib.suppress(IdentityError):
            assert check(acme.token(**stated)).subject.encode()

    holds()


def test_keys_are_kept_five_minutes_and_then_needed_again(acme, check, clock):
    async def down():
        return Response(status_code=503)

    check(acme.token())
    acme.instead = down
    clock(290)
    assert (check(acme.token()).subject, acme.fetches) == ("alice", 1)
    clock(15)
    assert {check.failure(acme.token()) for _ in range(5)} == {f"{URL}/jwks answered with status 503"}
    assert acme.fetches == 2
    acme.instead, acme.keys = None, [jwk("ES256", "second")]
    clock(3)
    assert "no ES256 key" in check.refusal(acme.token())


def test_unknown_key_is_fetched_once_however_many_ask(acme, check, clock):
    async def many(tokens):
        asked = (check.gate.identify("acme", Secret(token), "user") for token in tokens)
        return await asyncio.gather(*asked, return_exceptions=True)

    check(acme.token())
    acme.keys.append(jwk("ES256", "second"))
    assert {each.subject for each in check.run(many([acme.token(name="second")] * 30))} == {"alice"}
    strangers = [acme.token(header={"kid": f"unknown-{number}"}) for number in range(30)]
    assert {type(each) for each in check.run(many(strangers))} == {IdentityError}
    assert acme.fetches == 2
    clock(11)
    check.run(many(strangers))
    assert acme.fetches == 3


def test_new_key_during_an_outage_is_an_outage_not_a_bad_token(acme, check):
    async def broken():
        return Response(status_code=500)

    check(acme.token())
    acme.instead = broken
    for _ in range(2):
        with pytest.raises(NetworkError, match="status 500"):
            check(acme.token(name="second"))
    assert acme.fetches == 2
    assert check(acme.token()).subject == "alice"


def test_a_hanging_refetch_does_not_hold_up_known_keys(acme, check):
    async def slow():
        await asyncio.sleep(1)
        return Response(b"<html>")

    async def both():
        stranger = asyncio.create_task(check.gate.identify("acme", Secret(acme.token(name="second")), "user"))
        await asyncio.sleep(0.1)
        known = await check.gate.identify("acme", Secret(acme.token()), "user")
        assert (known.subject, stranger.done()) == ("alice", False)
        await asyncio.gather(stranger, return_exceptions=True)

    check(acme.token())
    acme.instead = slow
    check.run(both())
    assert check(acme.token()).subject == "alice"


@pytest.mark.parametrize(
    ("reply", "why"),
    [
        (JSONResponse({"keys": [jwk("ES256")], "padding": "x" * 65536}), "limit of 64 KiB"),
        (Response(gzip.compress(b" " * 2**24), headers={"Content-Encoding": "gzip"}), "compressed"),
        (RedirectResponse("https://api.test/jwks"), "status 307"),
        (Response(b"[" * 60000), "not JSON with `keys`"),
        (JSONResponse({"keys": [jwk("ES256", x="AA")]}), "malformed"),
    ],
    ids=["large", "compressed", "redirect", "deep", "malformed"],
)
def test_unusable_key_set_is_a_clear_failure(acme, check, reply, why):
    async def answer():
        return reply

    acme.instead = answer
    assert why in check.failure(acme.token())


@pytest.mark.filterwarnings("ignore:The RSA key")
def test_key_must_be_meant_for_this_and_be_strong(acme, check):
    acme.identity["algorithms"] = ["ES256", "RS256"]
    acme.keys = [
        jwk("ES256", use="enc"),
        jwk("RS256", alg="RS512"),
        jwk("RS256", "weak"),
        "junk",
        {"kty": "oct"},
    ]
    acme.keys += [jwk("ES256", "second"), jwk("ES256", "third")]
    assert "no ES256 key" in check.refusal(acme.token())
    assert "no RS256 key" in check.refusal(acme.token(algorithm="RS256"))
    assert "under 2048" in check.refusal(acme.token(algorithm="RS256", name="weak"))
    assert "names no key" in check.refusal(acme.token(name="second", header={"kid": None}))


def test_discovery_must_name_the_issuer_and_keep_to_tls(acme, check, clock):
    acme.metadata["issuer"] = "https://api.test"
    assert "must match exactly" in check.failure(acme.token())
    acme.metadata = {"issuer": URL, "jwks_uri": "http://other.test/jwks"}
    clock(301)
    assert "https://" in check.failure(acme.token())


def test_issuer_at_a_private_address_is_not_dialled_unless_allowed(acme, check, backend):
    acme.identity["jwks_url"] = f"http://127.0.0.1:{backend.plain_port}/jwks"
    assert "upstream.allow_ranges" in check.failure(acme.token())
    assert backend.seen == []


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"algorithms": ["HS256", "RS256"], "secret": {"env": "A"}}, "no other algorithm"),
        ({"algorithms": ["HS256"]}, "shared `secret`"),
        ({"algorithms": ["none"]}, "algorithms"),
        ({"issuer": "http://idp.test"}, "loopback only"),
        ({"client_secret": "pasted-canary"}, "never the secret itself"),
        ({"audiance": "x"}, "did you mean `audience`"),
    ],
)
def test_unsafe_settings_fail_at_load(site, acme, settings, why):
    acme.identity |= settings
    with pytest.raises(ConfigError, match=why) as raised:
        load_config(site.save())
    assert "canary" not in str(raised.value)


def test_key_in_a_urls_query_is_in_no_error(acme, check, clock):
    acme.identity["jwks_url"] = f"{URL}/jwks?code=canary"
    assert check.refusal(acme.token(name="unknown")).startswith(f"{URL}/jwks has no ES256 key")
    acme.keys = None
    clock(301)
    assert check.failure(acme.token()) == f"{URL}/jwks is not JSON with `keys`"
