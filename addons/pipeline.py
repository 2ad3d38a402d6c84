"""The line that every request walks:

    context -> destination -> route -> bindings -> lease -> audit -> inject -> upstream -> scrub

This is the only addon the engine has, one for each client connection. The engine calls it through
`guarded`, not through mitmproxy's addon manager, which logs a hook's exception and forwards the request.
"""

from collections.abc import Awaitable
from typing import Protocol

from mitmproxy import http

from addons import audit, context, destination, inject, internal, mcp, refuse, retry, route, scrub
from addons.call import Call, Leased, Origin, ReadBody, Services
from addons.limits import Link, Usage
from keylease.context import CallContext
from keylease.errors import Refusal
from keylease.policy import destinations
from keylease.policy.bindings import needs_body
from keylease.policy.credentials import take_placeholders
from keylease.policy.hosts import INTERNAL_HOST, Endpoint
from keylease.policy.pins import pins_for
from keylease.policy.placeholders import placeholder_for
from keylease.policy.request import check_syntax
from keylease.policy.routes import find_route


class Host(Protocol):
    """Has the services as they are now. A reload replaces them."""

    services: Services


class Pipeline:
    def __init__(self, host: Host, origin: Origin, link: Link) -> None:
        self._host, self.origin, self._link = host, origin, link

    @property
    def services(self) -> Services:
        return self._host.services

    async def guarded(self, call: Call, hook: Awaitable[None]) -> None:
        """Failure closes: whatever a hook raises becomes the reply, and nothing more is forwarded."""
        try:
            await hook
        except Exception as error:
            await refuse.refuse(self.services, call, error)
            # Its frames hold the body, decoded and parsed, in a cycle.
            error.__traceback__ = error.__context__ = error.__cause__ = None

    async def request(self, flow: http.HTTPFlow, call: Call, read_body: ReadBody) -> None:
        """Starts at `requestheaders`, so all is decided before one byte of the request has left."""
        services, config, request = self.services, self.services.config, call.request

        run, usage = await self._admit(services, call)

        endpoint, is_tls = destination.locate(self.origin, flow.client_conn, call)
        check_syntax(request, config.limits.max_header_size)
        inject.drop_hop_headers(request)
        if endpoint.host == INTERNAL_HOST:
            await read_body()
            reply = internal.answer(config, run, request)
            await audit.allow(services, call, "internal")
            call.reply = reply
            return
        await services.observer.arrived(call, read_body)
        name = destination.permit(config, run, call, endpoint, is_tls)
        await services.dialer.addresses(endpoint)
        if name is None:
            await audit.allow(services, call, "egress_allowed")
            await inject.send(services, flow, call, endpoint, is_tls)
            return

        provider = config.providers[name]
        if provider.rate:
            await usage.check_rate(name, provider.rate)
        match = None if provider.all_routes is None else find_route(provider.all_routes, request)
        call.record.route = str(match.route.match) if match else None
        granted = destinations.granted_scopes(config, run, name)
        signer = provider.credential.signer(request)
        placeholder = placeholder_for(name, provider.placeholder)
        # A narrowed placeholder counts the context's scopes, which no reload can shift.
        asked = take_placeholders(request, provider, placeholder, run.providers[name])
        scopes = asked and tuple(scope for scope in asked if scope in granted)

        if match:
            pins = pins_for(match.route.bind, run.constraints)
            if needs_body(match.route, request):
                await read_body()
            if provider.mcp and provider.all_routes and match.route is provider.all_routes[0]:
                pins, scopes = await mcp.enforce(config, run, provider.mcp, call, scopes, usage)
            else:
                await route.enforce(config, match, request, pins, usage)
            call.record.bindings = [pin.to_json() for pin in pins]

        lease = leased = None
        if scopes is not None:
            if signer and signer.needs_body:
                await read_body()
            provider.credential.check(request, signer)
            await context.check_live(services, run)  # a body can take long enough for the run to end
            destination.check_not_held_over(self.services.config, call, name, provider)
            lease = await services.leases.get(run, name, provider, scopes)
            leased = Leased(run, name, provider, scopes, signer, lease, request.target)
            call.record.scopes = list(lease.scopes or scopes)
        call.scrubber = services.leases.scrubber(run.run_id, name, provider, lease)

        await audit.allow(services, call, "credential_attached" if leased else "foreign_credential_passed")

        if leased:
            await context.check_live(services, run)  # and so can a mint, or the store
            inject.attach(call, leased)
        await inject.send(services, flow, call, endpoint, is_tls)

    async def responseheaders(self, flow: http.HTTPFlow, call: Call) -> None:
        assert flow.response
        status = flow.response.status_code
        call.record.status = status  # in case no new lease can be had
        call.is_to_be_resent = await retry.prepare(self.services, call, status)
        if not call.is_to_be_resent:
            audit.complete(self.services, call, status=status, error=retry.note(call, status))
            scrub.head(flow.response, call)

    async def response(self, flow: http.HTTPFlow, call: Call) -> None:
        assert flow.response
        if call.is_to_be_resent:
            await retry.send(self.services, flow, call)
        else:
            scrub.rest(flow.response, call)

    async def error(self, call: Call) -> None:
        """The exchange broke: the request could not be read, or the upstream failed."""
        assert call.failure
        if call.record.run_id is None:
            await self._admit(self.services, call)
        raise call.failure

    async def http_connect(self, flow: http.HTTPFlow, call: Call) -> None:
        """Opens nothing and records nothing: each request in the tunnel is decided for itself."""
        services, origin = self.services, self.origin
        run = await context.identify(services, origin, call)
        usage = await services.limiter.admit(self._link, run, services.config.limits)
        try:
            endpoint = destination.locate_tunnel(origin, flow.client_conn, call)
            if endpoint.host != INTERNAL_HOST:
                destination.permit(services.config, run, call, endpoint, True)
        except Refusal:
            await usage.check_rate(None, services.config.limits.rate)
            raise
        assert origin.verified
        origin.token = origin.verified[0]
        if endpoint.host == INTERNAL_HOST:  # an attached `keylease run`, relaying what its sandbox dialled
            origin.port = endpoint.port
        else:
            origin.tunnel = endpoint

    async def tls_clienthello(self, call: Call, server_name: str | None) -> Endpoint | None:
        """The endpoint to relay this connection to unopened, if the operator asked for that."""
        services = self.services
        endpoint = destination.unopened(services.config, self.origin, call, server_name)
        if endpoint is None:
            return None
        try:
            await self._admit(services, call)
            await services.dialer.addresses(endpoint)
        except Refusal:
            return None  # opened after all, so that its requests get the refusal in words
        await audit.allow(services, call, "passthrough")
        return endpoint

    async def _admit(self, services: Services, call: Call) -> tuple[CallContext, Usage]:
        """The live run that the request belongs to, if that is within its limits."""
        run = await context.identify(services, self.origin, call)
        usage = await services.limiter.admit(self._link, run, services.config.limits)
        await usage.check_rate(None, services.config.limits.rate)
        return run, usage
