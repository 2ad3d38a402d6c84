"""Who has signed in. A session is filed under a hash of its token, and sealed, so none can be forged."""

import hashlib
import secrets
import time

import sqlalchemy as sa

from keylease.context import Principal
from keylease.extensions.identity import Tokens
from keylease.secret import Secret
from proxy.store import events, members
from proxy.store.sealed_records import SealedRecord
from proxy.store.tables import sealed
from proxy.store.vault import Vault, starts_with

PREFIX = "kls_"


class Session(SealedRecord):
    tenant: str
    subject: str
    groups: tuple[str, ...]
    # Of the identity provider's settings. Under others, the same subject may be someone else.
    fingerprint: str
    expires_at: float
    tokens: Tokens | None

    @property
    def principal(self) -> Principal:
        return Principal("user", self.subject)


def name_of(token: Secret) -> str:
    return f"session/{hashlib.sha256(token.reveal().encode()).hexdigest()}"


def create(connection: sa.Connection, vault: Vault, session: Session) -> Secret:
    members.check_present(connection, session.tenant, str(session.principal))
    token, owner = (
        Secret(PREFIX + secrets.token_hex(32)),
        members.owner_key(session.tenant, session.principal),
    )
    vault.put(connection, name_of(token), session.to_bytes(), owner, session.expires_at)
    vault.put(connection, f"latest-session/{owner}", name_of(token).encode(), owner, session.expires_at)
    return token


def find(connection: sa.Connection, vault: Vault, name: str) -> Session | None:
    session = Session.from_bytes(vault.find(connection, name))
    return session if session and session.expires_at > time.time() else None


def latest(
    connection: sa.Connection, vault: Vault, tenant: str, principal: Principal
) -> tuple[str, Session] | None:
    name = (vault.find(connection, f"latest-session/{members.owner_key(tenant, principal)}") or b"").decode()
    return (name, session) if (session := find(connection, vault, name)) else None


def renew(connection: sa.Connection, vault: Vault, name: str, tokens: Tokens) -> None:
    events.lock(connection)
    if session := find(connection, vault, name):  # unless it has been ended meanwhile
        owner = members.owner_key(session.tenant, session.principal)
        vault.put(
            connection,
            name,
            session.model_copy(update={"tokens": tokens}).to_bytes(),
            owner,
            session.expires_at,
        )


def end_others(connection: sa.Connection, vault: Vault, tenant: str, fingerprint: str) -> None:
    """Those that began under other settings."""
    for row in connection.execute(sa.select(sealed).where(*_in(tenant))).all():
        if Session.model_validate_json(vault.open(row.name, row.ciphertext)).fingerprint != fingerprint:
            vault.remove(connection, row.name)


def end_all(connection: sa.Connection, tenant: str) -> None:
    connection.execute(sealed.delete().where(*_in(tenant)))


def _in(tenant: str) -> list[sa.ColumnElement[bool]]:
    return [
        starts_with(sealed.c.name, "session/"),
        starts_with(sealed.c.owner, members.owner_key(tenant, "")),
    ]
