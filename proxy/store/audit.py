"""The audit trail: written in batches, queried, and pruned."""

import asyncio
import json
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from keylease.api import Record
from keylease.audit import AuditRecord
from keylease.errors import StateError
from keylease.text import printable
from proxy.store.chain import Chain, Row
from proxy.store.database import Database
from proxy.store.tables import audit, events, runs

log = structlog.get_logger()

_LOGGED = ("request_id", "run_id", "principal", "provider", "method", "host", "path", "decision", "reason")


class AuditLog:
    """Whatever arrives while one transaction commits goes into the next."""

    def __init__(self, database: Database, chain: Chain) -> None:
        self._database, self._chain = database, chain
        self._new: list[tuple[dict[str, Any], asyncio.Future[None]]] = []
        self._amended: list[dict[str, Any]] = []
        self._writer: asyncio.Task[None] | None = None
        # Given each batch once it is stored, in a thread. If it raises, the batch's requests are refused.
        self.copy_to: Callable[[list[Record]], None] | None = None

    async def write(self, record: AuditRecord) -> None:
        row: dict[str, Any] = {key: _storable(value) for key, value in vars(record).items()}
        stored = asyncio.get_running_loop().create_future()
        self._new.append((row, stored))
        self._wake()
        await stored
        record.id, record.mac = row["id"], row["mac"]
        log.info("decision", **{key: row[key] for key in _LOGGED})

    def amend(self, record: AuditRecord) -> None:
        if record.id is not None:
            outcome = {"status": record.status, "error": _storable(record.error)}
            self._amended.append({"id": record.id, "mac": record.mac, **outcome})
            self._wake()

    async def flush(self) -> None:
        if self._writer:
            await self._writer

    def _wake(self) -> None:
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write_batches())

    async def _write_batches(self) -> None:
        while self._new or self._amended:
            new, amended, self._new, self._amended = self._new, self._amended, [], []
            rows, failure = [row for row, _ in new], None
            try:
                await self._database.run(partial(self._commit, rows, amended), "audit")
                if rows and self.copy_to:
                    await asyncio.to_thread(self.copy_to, list(map(_record, rows)))
            except Exception as error:
                failure = error
                if amended:
                    log.error("audit_failed", statuses_lost=len(amended))
            for stored in (stored for _, stored in new if not stored.done()):
                if failure:
                    stored.set_exception(failure)
                else:
                    stored.set_result(None)

    def _commit(
        self, new: list[dict[str, Any]], amended: list[dict[str, Any]], connection: sa.Connection
    ) -> None:
        if new:
            self._chain.append(connection, new)
        if amended:
            self._chain.amend(connection, amended)


def _storable(value: object) -> object:
    """A plugin must not be able to fail a batch, and lose its own record, with a lone surrogate or a NUL."""
    if isinstance(value, list):
        return json.dumps(value)
    return printable(value) if isinstance(value, str) and not value.isprintable() else value


def _record(row: Row) -> Record:
    try:
        return Record.model_validate(
            {**row, **{name: json.loads(row[name]) for name in ("scopes", "bindings")}}
        )
    except ValueError:
        raise StateError(f"audit record {row['id']} is damaged; run `keylease audit verify`") from None


def search(
    connection: sa.Connection,
    equal: Mapping[str, str | None],
    *,
    limit: int,
    after: int | None = None,
    since: float | None = None,
    launcher: str | None = None,
) -> list[Record]:
    """Oldest first: the first matches after that id, or with no id the newest ones."""
    query = sa.select(audit).where(*(audit.c[k] == printable(v) for k, v in equal.items() if v is not None))
    if since is not None:
        query = query.where(audit.c.time >= since)
    if launcher is not None:
        query = query.where(audit.c.run_id.in_(sa.select(runs.c.run_id).where(runs.c.launcher == launcher)))
    query = (
        query.order_by(audit.c.id.desc())
        if after is None
        else query.where(audit.c.id > after).order_by(audit.c.id)
    )
    return sorted(
        map(_record, connection.execute(query.limit(limit)).mappings()), key=lambda record: record.id
    )


async def prune(database: Database, chain: Chain, before: float) -> int:
    """Removes the records, events and expired runs from before that time. Returns how many records."""
    total = 0
    while count := await database.run(partial(chain.prune, before=before)):
        total += count
    await database.run(
        lambda db: db.execute(runs.delete().where(runs.c.expires_at < min(before, time.time())))
    )
    # The last hour's events stay in any case: a replica may not have read that a run has ended.
    await database.run(
        lambda db: db.execute(events.delete().where(events.c.time < min(before, time.time() - 3600)))
    )

    return total
