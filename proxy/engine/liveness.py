"""Which runs are live, kept current by following the store's events. Any replica may have ended one."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import sqlalchemy as sa
import structlog

from keylease.context import CallContext, verify_context
from keylease.errors import describe
from proxy.store import Store, events, runs

log = structlog.get_logger()

POLL_SECONDS = 0.25
# What is remembered of a run is believed for this long after the events were last read.
_TRUSTED_SECONDS = 1.0


@dataclass
class _Known:
    expires_at: int
    is_confirmed: bool = False


class Liveness:
    def __init__(self, store: Store, on_ended: Callable[[str], None]) -> None:
        self._store, self._on_ended = store, on_ended
        # A signature is checked once, not for each connection. Expiry is checked with every request.
        self._verified = lru_cache(1024)(partial(verify_context, key=store.keys.context_key.public_key()))
        self._swept_at = 0
        self._known: dict[str, _Known] = {}
        with store.database.transaction() as connection:
            self._last = self._start_over(connection)
        self._current_at = time.monotonic()
        self.is_failing = False

    @property
    def last_event(self) -> int:
        return self._last.id if self._last else 0

    def verify(self, token: str) -> CallContext:
        return self._verified(token)

    async def is_live(self, context: CallContext) -> bool:
        known = self._known.get(context.run_id)
        if known and known.is_confirmed and self.blind_for() < _TRUSTED_SECONDS:
            return True
        # Noted before asking, so that an ending which is read meanwhile removes it again.
        self._known.setdefault(context.run_id, _Known(context.expires_at))
        is_live = await self._store.database.run(partial(runs.is_live, run_id=context.run_id))
        if not is_live:
            self.forget(context.run_id)
        elif known := self._known.get(context.run_id):
            known.is_confirmed = True
        return is_live and context.run_id in self._known

    def blind_for(self) -> float:
        """For how many seconds an ending could have gone unnoticed."""
        return time.monotonic() - self._current_at

    def forget(self, run_id: str) -> None:
        if self._known.pop(run_id, None):
            self._on_ended(run_id)

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                await self._catch_up()
            except Exception as error:  # if this loop ended, no stream would be cut again
                if not self.is_failing:
                    log.error("store_unreachable", cause=describe(error))
                self.is_failing = True
            else:
                if self.is_failing:
                    log.warning("store_recovered")
                self.is_failing = False
            self._forget_expired(int(time.time()))

    def _forget_expired(self, now: int) -> None:
        if now != self._swept_at:
            self._swept_at = now
            for run_id in [run_id for run_id, known in self._known.items() if known.expires_at <= now]:
                self.forget(run_id)

    async def _catch_up(self) -> None:
        database, is_behind = self._store.database, True
        while is_behind:
            asked_at = time.monotonic()
            page = await database.run(partial(events.headlines, event_id=self.last_event - 1), "watch")
            is_behind = len(page) == events.PAGE
            # The last event is read again. If it has changed, the store was restored and reuses ids.
            if self._last and page[:1] != [self._last]:
                log.warning("store_rewound")
                self._last = await database.run(self._start_over, "watch")
                for run_id in list(self._known):
                    self.forget(run_id)
                return
            new = [event for event in page if event.id > self.last_event]
            for event in new:
                if event.type == "run.ended" and event.run_id:
                    self.forget(event.run_id)
            if any(event.type == "keys.rotated" for event in new):
                await database.run(self._store.keys.refresh, "watch")
            self._last = new[-1] if new else self._last
        self._current_at = asked_at

    def _start_over(self, connection: sa.Connection) -> events.Headline | None:
        newest = next(iter(events.headlines(connection, events.last_id(connection) - 1)), None)
        self._store.keys.refresh(connection)
        return newest
