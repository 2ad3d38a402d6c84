"""`type: static`: a secret that the operator already has."""

import time

from keylease.extensions import Credential, Lease, MintRequest, SecretField

# The secret does not expire, but it may be rotated. A short lease has it read again.
_LEASE_SECONDS = 2


class Static(Credential):
    value: SecretField

    async def mint(self, request: MintRequest) -> Lease:
        return Lease(await self.value.read(), time.time() + _LEASE_SECONDS)
