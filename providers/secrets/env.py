"""`{env: NAME}`"""

import os
from typing import Annotated

from pydantic import AfterValidator

from keylease.errors import SecretError
from keylease.extensions.network import Network
from keylease.extensions.secrets import SecretSource
from keylease.secret import Secret
from keylease.settings import EnvName
from keylease.text import is_like_a_token


def _not_the_value(name: str) -> str:
    if is_like_a_token(name) and name not in os.environ:
        raise ValueError("looks like a secret; give the name of the variable that holds it")
    return name


class EnvSecret(SecretSource):
    env: Annotated[EnvName, AfterValidator(_not_the_value)]

    async def read(self, network: Network) -> Secret:
        if value := os.environ.get(self.env, "").strip():
            return Secret(value)
        raise SecretError(f"the environment variable {self.env} is not set, or is empty")

    def variables(self) -> tuple[str, ...]:
        return (self.env,)
