"""The doors through which credential types and secret sources come in, built-in ones included.

An extension is a class whose fields are its settings in proxy.yaml, found through a Python entry point.
"""

import functools
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Protocol

from pydantic import PlainValidator, ValidationInfo

from keylease.context import CallContext
from keylease.secret import Secret
from keylease.settings import Settings

if TYPE_CHECKING:
    import httpx


class SecretSource(Settings):
    """Where a secret is kept. Written `{NAME: ...}`, where NAME is in the `keylease.secrets` group."""

    @abstractmethod
    async def read(self) -> Secret:
        """The current value. Raises SecretError."""

    def files(self) -> tuple[Path, ...]:
        """Files that hold the secret, which every sandbox must have hidden."""
        return ()

    def variables(self) -> tuple[str, ...]:
        """Environment variables that hold the secret, whose values may not be passed to a sandbox."""
        return ()


@dataclass(frozen=True)
class Lease:
    value: Secret
    # Seconds since the epoch. The value is never sent after this.
    expires_at: float
    # When to mint again. By default, shortly before it expires.
    renew_at: float | None = None


class Issuer(Protocol):
    """What keylease lends to a credential type."""

    def sign(self, claims: Mapping[str, Any]) -> Secret:
        """A JWT signed with the current key of the published JWKS."""

    def http(self) -> "httpx.AsyncClient":
        """A new client that follows the `upstream` settings. Use it with `async with`."""


@dataclass(frozen=True, kw_only=True)
class MintRequest:
    context: CallContext
    provider: str
    audience: str
    scopes: tuple[str, ...]
    issuer: Issuer


class Credential(Settings):
    """A way to get a provider's credential. Written `{type: NAME}`, from `keylease.credentials`."""

    type: str
    # Whether a lease is limited to the scopes asked for, and whether it states the run's constraints.
    carries_scopes: ClassVar[bool] = False
    carries_constraints: ClassVar[bool] = False

    @abstractmethod
    async def mint(self, request: MintRequest) -> Lease:
        """A new lease. Raises Refusal or SecretError; anything else becomes `internal_error`."""


def secret_sources(value: object) -> Iterator[SecretSource]:
    """Every secret source at or below a value of the config."""
    if isinstance(value, SecretSource):
        yield value
    if isinstance(value, Settings):
        value = dict(value)
    if isinstance(value, dict):
        value = tuple(value.values())
    if isinstance(value, tuple | list):
        for item in value:
            yield from secret_sources(item)


@functools.cache
def _installed(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


def _build[T: Settings](point: EntryPoint, base: type[T], data: object, info: ValidationInfo) -> T:
    try:
        found = point.load()
    except ImportError as error:
        raise ValueError(f"{point.name!r} needs a package that is not installed: {error.name}") from None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"the entry point {point.value} is not a {base.__name__}")
    return found.model_validate(data, context=info.context)


def _credential(data: object, info: ValidationInfo) -> Credential:
    types = _installed("keylease.credentials")
    name = str(data.get("type")).lower() if isinstance(data, dict) else None
    if not isinstance(data, dict) or name not in types:
        raise ValueError(f"needs a `type`, one of: {', '.join(sorted(types))}")
    return _build(types[name], Credential, {**data, "type": name}, info)  # type: ignore[type-abstract]


def _secret(data: object, info: ValidationInfo) -> SecretSource:
    sources = _installed("keylease.secrets")
    named = sources.keys() & data.keys() if isinstance(data, dict) else set()
    if len(named) != 1:
        raise ValueError(
            "should say where the secret is kept, as in {env: NAME}, never the secret itself; "
            f"the sources are: {', '.join(sorted(sources))}"
        )
    return _build(sources[named.pop()], SecretSource, data, info)  # type: ignore[type-abstract]


CredentialField = Annotated[Credential, PlainValidator(_credential, json_schema_input_type=dict)]
SecretField = Annotated[SecretSource, PlainValidator(_secret, json_schema_input_type=dict)]
