"""What keylease keeps, in SQLite or PostgreSQL: keys, runs, events and the audit trail."""

import contextlib
import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass

from keylease.config.schema import Config
from keylease.context import CallContext, sign_context
from keylease.errors import StateError
from keylease.secret import Secret
from proxy import state
from proxy.store import runs
from proxy.store.backends import Postgres, Sqlite
from proxy.store.chain import Chain
from proxy.store.database import Database
from proxy.store.keys import Keys
from proxy.store.vault import Vault


@dataclass(frozen=True)
class Store:
    database: Database
    vault: Vault
    keys: Keys
    chain: Chain

    async def start_run(self, context: CallContext) -> str:
        """The signed context of a run that is now live."""
        await self.database.run(lambda connection: runs.start(connection, context))
        return sign_context(context, self.keys.context_key)


@contextlib.asynccontextmanager
async def open_store(config: Config) -> AsyncIterator[Store]:
    with Database(
        Postgres(await config.store.read()) if config.store else Sqlite(config.state_dir)
    ) as database:
        previous = [await source.read() for source in config.previous_master_keys]
        vault = Vault([await config.master_key.read() if config.master_key else _own_key(config), *previous])
        with database.transaction() as connection:
            keys = Keys(connection, vault)
        yield Store(database, vault, keys, Chain(keys.audit_key))


def _own_key(config: Config) -> Secret:
    path = config.state_dir / "master.key"
    try:
        return Secret(state.private_file(path, lambda: secrets.token_hex(32).encode()).decode().strip())
    except UnicodeDecodeError:
        raise StateError(f"{path} is damaged; restore it from a backup") from None
