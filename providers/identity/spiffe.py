"""`type: spiffe`: JWT-SVIDs of one trust domain."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import model_validator

from keylease.errors import IdentityError, shown
from keylease.extensions.identity import Identity, IdentityProvider
from keylease.extensions.network import Network
from keylease.secret import Secret
from keylease.settings import ANY_CASE, FilePath, Url, Words, matching
from providers.identity import jwts, key_sets

_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "ES", "PS") for bits in (256, 384, 512)]


class Spiffe(IdentityProvider):
    trust_domain: Annotated[str, ANY_CASE, matching(r"[a-z0-9._-]+", "a trust domain such as acme.example")]
    audience: Words
    bundle_url: Url | None = None
    bundle_file: FilePath | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.bundle_url) == bool(self.bundle_file):
            raise ValueError("needs either `bundle_url` or `bundle_file`")
        return self

    def is_issuer_of(self, token: Secret) -> bool:
        return str(jwts.stated(token, "sub")).startswith(f"spiffe://{self.trust_domain}/")

    @property
    def _bundle(self) -> str | Path:
        return self.bundle_file or str(self.bundle_url)

    async def probe(self, network: Network) -> str:
        return await key_sets.probe(_ALGORITHMS, self._bundle, network, "jwt-svid")

    async def verify(self, token: Secret, network: Network) -> Identity:
        algorithm = jwts.algorithm_of(token, _ALGORITHMS)
        key = await key_sets.key_for(token, algorithm, self._bundle, network, use="jwt-svid")
        claims = jwts.verified(token, key, algorithm, None, self.audience)
        if not self.is_issuer_of(token):
            raise IdentityError(
                f"{shown(str(claims.get('sub')))} is not in the trust domain {self.trust_domain}"
            )
        return Identity(subject=claims["sub"], kind="workload", expires_at=claims["exp"], claims=claims)
