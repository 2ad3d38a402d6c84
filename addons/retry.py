"""After issuance: a 401 earns one more try with a new lease, and the record says what a refusal means."""

from dataclasses import replace

from mitmproxy import http

from addons import context, inject
from addons.call import Call, Services
from providers.leases import is_same

_NOTES = {
    401: "access_stale: the provider refused the credential. Check that it is current, and is for this host",
    403: "access_insufficient: the provider forbade this. Check the credential's scopes and permissions",
}
_RETRIED = "retried: the provider answered 401, and the request was sent again with a new credential"


async def prepare(services: Services, call: Call, status: int) -> bool:
    """Whether the request is to be sent again. Even if not, the next one gets a new lease."""
    if status != 401 or (used := call.leased) is None or used.is_retry:
        return False
    await context.check_live(services, used.run)
    lease = await services.leases.get(used.run, used.name, used.provider, used.scopes, used.lease)
    if not call.can_replay or is_same(lease, used.lease):
        return False
    call.scrubber = services.leases.scrubber(used.run.run_id, used.name, used.provider, lease)
    call.leased = replace(used, lease=lease, is_retry=True)
    return True


async def send(services: Services, flow: http.HTTPFlow, call: Call) -> None:
    assert call.leased
    assert call.endpoint
    await context.check_live(services, call.leased.run)
    inject.attach(call, call.leased)
    await inject.send(services, flow, call, call.endpoint, True)


def note(call: Call, status: int) -> str | None:
    if call.leased is None:
        return None
    return _NOTES.get(status) or (_RETRIED if call.leased.is_retry else None)
