"""Runs: started, verified, and ended."""

import time

import sqlalchemy as sa

from keylease.context import CallContext, sign_context, verify_context
from proxy.keys import Keys
from proxy.store.database import Database
from proxy.store.tables import runs

# How long an answer from the store is trusted: another process may have ended the run since.
_FRESH_SECONDS = 1.0


class Runs:
    def __init__(self, database: Database, keys: Keys) -> None:
        self._database = database
        self._key = keys.context_key
        self._seen_live: dict[str, float] = {}

    async def start(self, context: CallContext) -> str:
        """The signed context of a run that is now live."""
        row = {"run_id": context.run_id, "context": context.to_json(), "expires_at": context.expires_at}
        await self._database.run(lambda db: db.execute(runs.insert(), {**row, "started_at": time.time()}))
        return sign_context(context, self._key)

    async def end(self, run_id: str) -> None:
        ending = runs.update().where(runs.c.run_id == run_id, runs.c.ended_at.is_(None))
        await self._database.run(lambda db: db.execute(ending.values(ended_at=time.time())))
        self._seen_live.pop(run_id, None)

    def verify(self, token: str) -> CallContext:
        return verify_context(token, self._key.public_key())

    async def is_live(self, run_id: str) -> bool:
        now = time.monotonic()
        if now < self._seen_live.get(run_id, 0):
            return True
        query = sa.select(runs.c.run_id).where(runs.c.run_id == run_id, runs.c.ended_at.is_(None))
        is_live = await self._database.run(lambda db: db.scalar(query)) is not None
        if is_live:
            self._seen_live[run_id] = now + _FRESH_SECONDS
        return is_live
