"""The audit trail: written in batches, and queried."""

import asyncio
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from keylease.audit import AuditRecord
from keylease.text import printable
from proxy.store.database import Database
from proxy.store.tables import audit

log = structlog.get_logger()

_INSERT = audit.insert()
_AMEND = audit.update().where(audit.c.request_id == sa.bindparam("of"))
_LOGGED = ("request_id", "run_id", "principal", "provider", "method", "host", "path", "decision", "reason")


class AuditLog:
    """Whatever arrives while one transaction commits goes into the next."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._new: list[tuple[dict[str, Any], asyncio.Future[None]]] = []
        self._amended: list[dict[str, Any]] = []
        self._writer: asyncio.Task[None] | None = None

    async def write(self, record: AuditRecord) -> None:
        row = {key: _storable(value) for key, value in vars(record).items()}
        stored = asyncio.get_running_loop().create_future()
        self._new.append((row, stored))
        self._wake()
        await stored
        log.info("decision", **{key: row[key] for key in _LOGGED})

    def amend(self, record: AuditRecord) -> None:
        self._amended.append(
            {"of": record.request_id, "status": record.status, "error": _storable(record.error)}
        )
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
            failure = None
            try:
                await self._database.run(partial(_commit, [row for row, _ in new], amended))
            except Exception as error:
                failure = error
                if amended:
                    log.error("audit_failed", statuses_lost=len(amended))
            for stored in (stored for _, stored in new if not stored.done()):
                if failure:
                    stored.set_exception(failure)
                else:
                    stored.set_result(None)


def _commit(new: list[dict[str, Any]], amended: list[dict[str, Any]], connection: sa.Connection) -> None:
    if new:
        connection.execute(_INSERT, new)
    if amended:
        connection.execute(_AMEND, amended)


def _storable(value: object) -> object:
    """A plugin must not be able to fail a batch, and lose its own record, with a lone surrogate or a NUL."""
    return printable(value) if isinstance(value, str) and not value.isprintable() else value


def search(
    database: Database, equal: Mapping[str, str], since: float | None, limit: int | None
) -> Iterator[AuditRecord]:
    """Matching records, oldest first. With a limit, the newest that many."""
    query = sa.select(audit).where(*(audit.c[name] == value for name, value in equal.items()))
    if since is not None:
        query = query.where(audit.c.time >= since)
    chosen = (query.order_by(audit.c.id.desc()).limit(limit) if limit else query).subquery()
    columns = [chosen.c[field.name] for field in fields(AuditRecord)]
    with database.transaction() as connection:
        for row in connection.execute(sa.select(*columns).order_by(chosen.c.id)).mappings():
            yield AuditRecord(**row)
