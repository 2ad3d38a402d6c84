"""Secrets at rest: AES-GCM under the master key, with each one's name authenticated."""

import contextlib
import os
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from keylease.errors import StateError
from keylease.secret import Secret
from proxy.store.database import advance
from proxy.store.tables import sealed

_MIN_LENGTH = 32
_NONCE = 12


class Vault:
    def __init__(self, master_keys: Sequence[Secret]) -> None:
        """The first key seals. Any of them opens."""
        if any(len(key.reveal()) < _MIN_LENGTH for key in master_keys):
            raise StateError(
                f"a master key needs {_MIN_LENGTH} random characters: use `openssl rand -hex 32`"
            )
        self._ciphers = [
            AESGCM(HKDF(hashes.SHA256(), 32, None, b"keylease sealed 1").derive(key.reveal().encode()))
            for key in master_keys
        ]

    def get(self, connection: sa.Connection, name: str, make: Callable[[], bytes]) -> bytes:
        """The value, from `make` if there is none yet. Replicas that start together get the same one."""
        query = sa.select(sealed.c.ciphertext).where(sealed.c.name == name)
        if (found := connection.scalar(query)) is None:
            self.lock(connection)
            if (found := connection.scalar(query)) is None:
                self.put(connection, name, value := make())
                return value
        return self._open(name, found)

    def under(self, connection: sa.Connection, prefix: str) -> dict[str, bytes]:
        rows = connection.execute(sa.select(sealed).where(sealed.c.name.startswith(prefix, autoescape=True)))
        return {row.name: self._open(row.name, row.ciphertext) for row in rows.all()}

    def put(self, connection: sa.Connection, name: str, value: bytes) -> None:
        nonce = os.urandom(_NONCE)
        self.remove(connection, name)
        ciphertext = nonce + self._ciphers[0].encrypt(nonce, value, name.encode())
        connection.execute(sealed.insert().values(name=name, ciphertext=ciphertext))

    def remove(self, connection: sa.Connection, name: str) -> None:
        connection.execute(sealed.delete().where(sealed.c.name == name))

    def lock(self, connection: sa.Connection) -> None:
        advance(connection, "sealed", 0)

    def reseal(self, connection: sa.Connection) -> int:
        """Seals everything again with the first key. Returns how many values there are."""
        self.lock(connection)
        values = self.under(connection, "")
        for name, value in values.items():
            self.put(connection, name, value)
        return len(values)

    def _open(self, name: str, ciphertext: bytes) -> bytes:
        for cipher in self._ciphers:
            with contextlib.suppress(InvalidTag, ValueError):
                return cipher.decrypt(ciphertext[:_NONCE], ciphertext[_NONCE:], name.encode())
        raise StateError(
            f"the master key does not open the store's {name}; "
            "if the key was changed, list the old one under previous_master_keys"
        )
