"""Secret sources."""

from abc import abstractmethod
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, SecretStr, SerializationInfo, ValidationInfo

from keylease.extensions.base import Extension, build, choices, from_group, installed
from keylease.extensions.network import Network
from keylease.secret import Secret
from keylease.settings import FilePath, Settings, is_sent


class SecretSource(Extension):
    """Where a secret is kept. Written `{NAME: ...}`, where NAME is in the `keylease.secrets` group."""

    @abstractmethod
    async def read(self, network: Network) -> Secret:
        """The current value. Raises SecretError, or NetworkError."""

    async def read_again(self, network: Network) -> Secret:
        """After a provider has refused the value. A source that keeps a copy should pass it over."""
        return await self.read(network)


class SentSecret(SecretSource):
    value: SecretStr

    async def read(self, network: Network) -> Secret:
        return Secret(self.value.get_secret_value())


def _source(data: object, info: ValidationInfo) -> Extension:
    if is_sent(info):
        # Otherwise a tenant's admin could have keylease send its own variables and files anywhere.
        if not isinstance(data, str) or not data.strip() or data == MASK:
            raise ValueError("should be the secret itself; only proxy.yaml may name a source")
        return SentSecret(value=SecretStr(data.strip()))
    sources = installed("keylease.secrets")
    named = sources.keys() & data.keys() if isinstance(data, dict) else set()
    if len(named) != 1:
        raise ValueError(
            "should say where the secret is kept, as in {env: NAME}, never the secret itself; "
            f"the sources are: {choices(sources, data if isinstance(data, dict) and not named else ())}"
        )
    return build(sources[named.pop()], SecretSource, data, info)


def _dumped(source: SecretSource, info: SerializationInfo) -> str:
    """Masked, unless the dump's context gives each source's value."""
    return str(info.context[source].reveal()) if info.context else MASK


MASK = repr(Secret(""))
SecretField = Annotated[
    SecretSource, PlainValidator(_source), PlainSerializer(_dumped), from_group("keylease.secrets")
]


class Certificate(Settings):
    """A certificate with its chain, and its key."""

    cert_file: FilePath
    key: SecretField
