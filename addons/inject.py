"""Inject: the credential goes in, and the request is handed back to mitmproxy."""

import time

from mitmproxy import http

from addons.call import Call, Leased, Services
from keylease.errors import Refusal
from keylease.policy import credentials
from keylease.policy.codings import CODINGS
from keylease.policy.hosts import Endpoint
from keylease.policy.request import Request
from keylease.policy.scrubbing import Scrubber


def drop_hop_headers(request: Request) -> None:
    """Removes what is meant for this hop, and what would have the next hop remove a header of ours."""
    request.remove("Proxy-Authorization")
    request.remove("Proxy-Connection")
    kept = {"close", "keep-alive", "te", "upgrade"}
    if request.tokens("Upgrade") != ["websocket"] or request.method != "GET":
        # After any other upgrade, such as h2c, the bytes would be beyond every check.
        request.remove("Upgrade")
        request.remove("HTTP2-Settings")
        kept.remove("upgrade")
    _keep_tokens(request, "Connection", kept, "keep-alive")


def attach(call: Call, leased: Leased) -> None:
    if time.time() >= leased.lease.expires_at:
        raise Refusal("provider_unreachable", "The credential expired before it was sent.", "Try again.")
    call.leased, call.request.target = leased, leased.target
    if leased.signer:
        leased.signer.attach(call.request, call.request.one("Host") or call.authority, leased.lease)
    else:
        credentials.attach(call.request, leased.provider, leased.lease)


async def send(services: Services, flow: http.HTTPFlow, call: Call, endpoint: Endpoint, is_tls: bool) -> None:
    request, data = call.request, flow.request.data
    if not is_tls and services.dialer.proxy_for(endpoint):
        data.authority = str(services.dialer.target(endpoint)).encode()
        if secret := await services.dialer.proxy_credentials():
            request.set("Proxy-Authorization", f"Basic {secret.reveal()}")
            call.scrubber = Scrubber([(secret, "withheld")])
    if call.scrubber:
        # Ask only for replies that can be read.
        for header in ("Accept-Encoding", "grpc-accept-encoding", "connect-accept-encoding"):
            _keep_tokens(request, header, {*CODINGS, "identity"}, "identity")
        request.remove("Sec-WebSocket-Extensions")
        # The length of an echo that is compressed along with a guess would tell how good the guess was.
        if request.method == "HEAD":
            _keep_tokens(request, "Accept-Encoding", {"identity"}, "identity")
    if not flow.request.is_http2 and not request.values("Host"):
        request.set("Host", call.authority)
    data.host, data.port, data.scheme = endpoint.host, endpoint.port, b"https" if is_tls else b"http"
    data.path = request.target.encode("latin-1")
    data.headers = http.Headers(
        (name.encode("latin-1"), value.encode("latin-1")) for name, value in request.headers
    )
    call.is_cleared = True


def _keep_tokens(request: Request, header: str, allowed: set[str], otherwise: str) -> None:
    given = request.tokens(header)
    kept = [token for token in given if token.partition(";")[0].strip() in allowed]
    if kept != given:
        request.set(header, ", ".join(kept) or otherwise)
