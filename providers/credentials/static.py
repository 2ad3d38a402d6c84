"""`type: static`: a secret that the operator already has."""

import time

from keylease.extensions import Credential, Lease, MintRequest, SecretField

# The secret does not expire, but it may be rotated. So it is soon read again.
_REREAD_SECONDS, _LEASE_SECONDS = 1.5, 60


class Static(Credential):
    value: SecretField

    async def mint(self, request: MintRequest) -> Lease:
        return Lease(await self.value.read(), time.time() + _LEASE_SECONDS, time.time() + _REREAD_SECONDS)
