"""Signing keys: one for contexts, and a rotating set for minted tokens. Neither can pass for the other."""

import base64
import functools
import hashlib
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from keylease.errors import StateError
from keylease.secret import Secret
from providers.credentials.signed_jwt import MAX_TTL
from proxy.certificates import private_pem
from proxy.state import private_file


class TokenKey(NamedTuple):
    path: Path
    signs_from: int
    # When the last token it can have signed expires. None until it has a successor.
    published_until: int | None

    @property
    def jwk(self) -> dict[str, str]:
        public = {
            "crv": "Ed25519",
            "kty": "OKP",
            "x": _base64url(_load(self.path).public_key().public_bytes_raw()),
        }
        # RFC 7638's thumbprint.
        kid = _base64url(hashlib.sha256(json.dumps(public, separators=(",", ":")).encode()).digest())
        return {**public, "kid": kid, "use": "sig", "alg": "EdDSA"}


class Keys:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir

    @property
    def context_key(self) -> Ed25519PrivateKey:
        return _load(self._folder / "context-key.pem")

    def token_keys(self) -> list[TokenKey]:
        """The keys to publish, oldest first. Read each time, so a rotation needs no restart."""
        starts = self._starts() or [0]
        ends = [*(start + MAX_TTL for start in starts[1:]), None]
        keys = (
            TokenKey(self._token_path(start), start, end) for start, end in zip(starts, ends, strict=True)
        )
        return [key for key in keys if key.published_until is None or key.published_until > time.time()]

    def jwks(self) -> dict[str, list[dict[str, str]]]:
        return {"keys": [key.jwk for key in self.token_keys()]}

    def signing_key(self) -> TokenKey:
        keys = self.token_keys()
        return next((key for key in reversed(keys) if key.signs_from <= time.time()), keys[0])

    def sign_token(self, claims: Mapping[str, Any]) -> Secret:
        key = self.signing_key()
        return Secret(jwt.encode(dict(claims), _load(key.path), "EdDSA", {"kid": key.jwk["kid"]}))

    def rotate(self, delay: int, *, revoke: bool = False) -> TokenKey:
        """Adds a key, published at once, that signs after `delay`. With `revoke`, it is the only one."""
        kept = [] if revoke else self.token_keys()
        for key in kept:
            _load(key.path)
        start = int(time.time()) + (0 if revoke else delay)
        while start in self._starts():
            start += 1
        _load(self._token_path(start))
        for old in set(self._starts()) - {start, *(key.signs_from for key in kept)}:
            self._token_path(old).unlink(missing_ok=True)
        return TokenKey(self._token_path(start), start, None)

    def _starts(self) -> list[int]:
        stamps = (path.stem.removeprefix("token-key-") for path in self._folder.glob("token-key-*.pem"))
        return sorted(int(stamp) for stamp in stamps if stamp.isdecimal())

    def _token_path(self, start: int) -> Path:
        return self._folder / f"token-key-{start}.pem"


def _load(path: Path) -> Ed25519PrivateKey:
    key = _parse(private_file(path, _generate))
    if key is None:
        raise StateError(f"{path} is not an Ed25519 private key; restore it, or remove it to get a new one")
    return key


@functools.lru_cache(16)
def _parse(pem: bytes) -> Ed25519PrivateKey | None:
    try:
        key = serialization.load_pem_private_key(pem, None)
    except (ValueError, TypeError):
        return None
    return key if isinstance(key, Ed25519PrivateKey) else None


def _generate() -> bytes:
    return private_pem(Ed25519PrivateKey.generate())


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
