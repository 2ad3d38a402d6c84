"""Audit: one record for each decision, stored before the request goes anywhere."""

from addons.call import Call, Services


async def allow(services: Services, call: Call, reason: str) -> None:
    """Raises if the record can't be stored, which refuses the request."""
    call.record.allow(reason)
    await services.audit.write(call.record)
    services.observer.decided(call.record)


def complete(services: Services, call: Call, *, status: int | None = None, error: str | None = None) -> None:
    record = call.record
    record.status, record.error = status or record.status, error or record.error
    services.audit.amend(record)
    if status:
        services.observer.answered(record)
