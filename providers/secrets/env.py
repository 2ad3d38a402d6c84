"""`{env: NAME}`"""

import os

from keylease.errors import SecretError
from keylease.extensions.network import Network
from keylease.extensions.secrets import SecretSource
from keylease.secret import Secret
from keylease.settings import EnvName
from keylease.text import cut_if_a_token


class EnvSecret(SecretSource):
    env: EnvName

    async def read(self, network: Network) -> Secret:
        if value := os.environ.get(self.env, "").strip():
            return Secret(value)
        raise SecretError(f"the environment variable {cut_if_a_token(self.env)} is not set, or is empty")

    def variables(self) -> tuple[str, ...]:
        return (self.env,)
