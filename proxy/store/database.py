"""The SQLite store: opened, migrated, and used from one thread so that the event loop never waits on it."""

import asyncio
import contextlib
import fcntl
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from keylease.errors import StateError
from proxy import state
from proxy.store.tables import REVISION


class Database:
    def __init__(self, state_dir: Path) -> None:
        self._path = state_dir / "keylease.db"
        self._engine = sa.create_engine("sqlite://", creator=self._connect, poolclass=sa.QueuePool)
        self._thread = ThreadPoolExecutor(1, "store")

    def __enter__(self) -> Self:
        try:
            lock_path = self._path.with_suffix(".lock")
            for path in (self._path, lock_path):
                if not path.exists():
                    state.create(path, b"")  # for its mode, which SQLite copies to the files beside it
            # Runs that start together take turns: two can't switch a new file to WAL at once.
            with lock_path.open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                self._migrate()
        except OSError as error:
            raise StateError(f"{self._path} can't be opened: {error.strerror}; check state_dir") from None
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown()
        self._engine.dispose()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except DBAPIError as error:
            raise StateError(f"the store {self._path} failed: {error.orig}") from None

    async def run[T](self, work: Callable[[sa.Connection], T]) -> T:
        def in_transaction() -> T:
            with self.transaction() as connection:
                return work(connection)

        return await asyncio.get_running_loop().run_in_executor(self._thread, in_transaction)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._path, timeout=10, check_same_thread=False)
        # With WAL, a commit then survives the death of the process, though not always a power cut.
        connection.execute("PRAGMA synchronous = NORMAL")
        return connection

    def _migrate(self) -> None:
        with self.transaction() as connection:
            is_new = not sa.inspect(connection).has_table("alembic_version")
            found = None if is_new else connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
            if found == REVISION:
                return
            if found and found > REVISION:
                raise StateError(f"{self._path} was written by a newer keylease; upgrade to open it")

            from alembic import command, config

            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            connection.exec_driver_sql("BEGIN IMMEDIATE")  # sqlite3 opens no transaction for DDL by itself
            settings = config.Config(attributes={"connection": connection})
            settings.set_main_option("script_location", "proxy.store:migrations")
            command.upgrade(settings, REVISION)
