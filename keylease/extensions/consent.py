"""For credential types that need a user's consent, and keep what it gave."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from keylease.errors import KeyleaseError
from keylease.extensions.credentials import Issuer, MintRequest
from keylease.extensions.identity import Challenge
from keylease.secret import Secret


class ConsentNeeded(KeyleaseError):
    """Raised by `mint`, with the reason. The user is asked, and `mint` is called once more."""


@dataclass(frozen=True)
class Access:
    token: Secret
    renew_at: float | None
    expires_at: float | None
    scopes: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class UserGrant:
    # Who it was given to. Under other settings it is not used, so it can't be sent to another server.
    client: str
    granted_at: float
    scopes: tuple[str, ...]
    refresh_token: Secret | None
    # By what each was asked for.
    access: Mapping[str, Access]


class GrantSlot(Protocol):
    async def read(self) -> UserGrant | None: ...

    async def update(self, change: Callable[[UserGrant], Awaitable[UserGrant | None]]) -> UserGrant | None:
        """One at a time across all replicas. The result is stored before it is returned; None deletes it."""


class AsksConsent(ABC):
    @property
    @abstractmethod
    def asks_consent(self) -> bool:
        """Whether it does, with these settings."""

    @property
    def consent_constraints(self) -> tuple[str, ...]:
        """The constraints that a consent states. A user has a grant for each set of their values."""
        return ()

    @abstractmethod
    def consent_key(self, request: MintRequest) -> str:
        """Equal for requests that one consent would satisfy."""

    @abstractmethod
    def is_enough(self, grant: UserGrant, request: MintRequest) -> bool: ...

    @abstractmethod
    async def check_consent(self, request: MintRequest, return_url: str) -> None:
        """Raises Refusal if it can already tell that asking would fail."""

    @abstractmethod
    async def begin_consent(self, request: MintRequest, return_url: str, state: str) -> Challenge: ...

    @abstractmethod
    async def finish_consent(
        self, request: MintRequest, memo: Mapping[str, Any], fields: Mapping[str, str]
    ) -> UserGrant:
        """Raises Refusal if the user said no or the settings are wrong."""

    @abstractmethod
    async def revoke(self, grant: UserGrant, issuer: Issuer) -> None:
        """Raises KeyleaseError, with why not."""


def asks_consent(credential: object) -> bool:
    return isinstance(credential, AsksConsent) and credential.asks_consent
