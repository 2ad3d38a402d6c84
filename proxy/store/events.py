"""What has happened, in order. Replicas learn from it, and so do the control API's clients."""

import time
from typing import Any

import sqlalchemy as sa

from keylease.api import Event
from proxy.store.database import advance
from proxy.store.tables import events, heads

PAGE = 500


def append(
    connection: sa.Connection,
    kind: str,
    data: dict[str, Any],
    run_id: str | None = None,
    launcher: str | None = None,
) -> int:
    event_id = advance(connection, "events", 1)[0] + 1
    row = {"id": event_id, "time": time.time(), "type": kind, "run_id": run_id, "launcher": launcher}
    connection.execute(events.insert(), {**row, "data": data})
    return event_id


def last_id(connection: sa.Connection) -> int:
    return int(connection.scalar(sa.select(heads.c.last_id).where(heads.c.name == "events")) or 0)


def after(connection: sa.Connection, event_id: int) -> list[tuple[Event, str | None]]:
    """The next page of events, each with the launcher whose run it is about."""
    rows = connection.execute(
        sa.select(events).where(events.c.id > event_id).order_by(events.c.id).limit(PAGE)
    )
    return [(Event.model_validate(row, from_attributes=True), row.launcher) for row in rows]
