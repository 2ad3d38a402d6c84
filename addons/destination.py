"""Destination: every name a client gives for its host must be the same, declared one.

mitmproxy's `pretty_host` believes the Host header, so it is not used.
"""

import time

from mitmproxy.connection import Client

from addons.call import Call, Origin
from keylease.config.network import EgressRule
from keylease.config.providers import Provider
from keylease.config.schema import Config
from keylease.context import CallContext
from keylease.errors import Refusal, ambiguous
from keylease.policy.destinations import Claim, agreed_endpoint, check_grant, needs_tls, provider_at
from keylease.policy.hosts import Endpoint
from keylease.policy.routes import ECHO_METHODS

_HELD_SECONDS = 5


def locate(origin: Origin, client: Client, call: Call) -> tuple[Endpoint, bool]:
    """The endpoint, and whether it is to be reached over TLS."""
    if call.scheme not in ("", "http", "https"):
        raise ambiguous("The URL's scheme is not http or https.", "Use https.")
    # Some clients ask a proxy for an https URL in the clear, with no CONNECT. The next hop is still TLS.
    is_tls = client.tls_established or (call.scheme == "https" and origin.port is None and not origin.tunnel)
    dialled = origin.tunnel.port if origin.tunnel else origin.port
    claims = _connection_claims(origin, client.sni)
    if client.tls_established and not claims:
        raise Refusal("host_not_allowed", "The TLS handshake names no host.", "Call a host by its name.")
    default_port = dialled or (443 if is_tls else 80)
    if call.authority:
        claims.append(Claim("request's authority", call.authority, default_port))
    hosts = call.request.values("Host")
    claims += [Claim("Host header", host, default_port) for host in hosts]
    endpoint = _note(call, claims)
    if dialled not in (None, endpoint.port):
        raise Refusal("host_mismatch", f"Port {dialled} was dialled for {endpoint}.", "Use the same port.")
    if len(hosts) > 1 or not (hosts or call.authority):
        raise ambiguous("The request has no Host header, or several.", "Send one.")
    return endpoint, is_tls


def locate_tunnel(origin: Origin, client: Client, call: Call) -> Endpoint:
    endpoint = _note(call, [Claim("CONNECT target", call.authority, 443)])
    if origin.port or origin.tunnel or client.tls:
        raise ambiguous("CONNECT is only for the proxy's own listener.", "Call the host directly.")
    return endpoint


def permit(config: Config, run: CallContext, call: Call, endpoint: Endpoint, is_tls: bool) -> str | None:
    """The granted provider at the endpoint, or None for a host under egress.allow."""
    name = call.record.provider = needs_tls(config, endpoint) or provider_at(config, endpoint)
    if name is None:
        return None
    check_grant(config, run, name)
    if not is_tls or endpoint.port == 80:
        raise Refusal("host_not_allowed", f"{endpoint.host} may only be called over TLS.", "Use https.")
    if call.request.method in ECHO_METHODS:
        raise Refusal("route_not_allowed", "This method would echo the credential.", "Use another.")
    return name


def unopened(config: Config, origin: Origin, call: Call, server_name: str | None) -> Endpoint | None:
    try:
        endpoint = _note(call, _connection_claims(origin, server_name))
    except Refusal:
        return None
    rule = config.hosts.find(endpoint)
    return endpoint if server_name and isinstance(rule, EgressRule) and rule.passthrough else None


def _connection_claims(origin: Origin, server_name: str | None) -> list[Claim]:
    claims = [Claim("CONNECT target", origin.tunnel.host, origin.tunnel.port)] if origin.tunnel else []
    if server_name:
        claims.append(Claim("TLS server name", server_name, claims[0].port if claims else origin.port or 443))
    return claims


def _note(call: Call, claims: list[Claim]) -> Endpoint:
    """The agreed endpoint. The record gets the first claim even when they disagree."""
    if claims:
        call.record.host, call.record.port = claims[0].authority[:255], claims[0].port
    call.endpoint = agreed_endpoint(claims)
    call.record.host, call.record.port = call.endpoint
    return call.endpoint


def check_not_held_over(current: Config, call: Call, name: str, provider: Provider) -> None:
    """A request is decided by the config that it began under, and a sandbox can keep one open at will."""
    if time.time() - call.record.time > _HELD_SECONDS and current.providers.get(name) != provider:
        raise Refusal(
            "provider_unreachable", "The provider was changed while this request came in.", "Try again."
        )
