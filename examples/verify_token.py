"""How a backend checks a keylease token. Needs `pip install "PyJWT[crypto]"`."""

import jwt


class Verifier:
    def __init__(self, jwks_url: str, audience: str) -> None:
        # Fetches the keys again when it meets an unknown key id, so a rotation needs no restart.
        self._keys = jwt.PyJWKClient(jwks_url)
        self._audience = audience

    def merchant(self, authorization: str, scope: str) -> str:
        """The one merchant whose data the request may touch. Put it in every query."""
        token = authorization.removeprefix("Bearer ")
        try:
            key = self._keys.get_signing_key_from_jwt(token)
            claims = jwt.decode(token, key, ["EdDSA"], audience=self._audience, issuer="keylease")
        except jwt.PyJWTError as error:
            raise PermissionError("the token is not valid") from error
        # A token with no constraint must get nothing, not everything.
        merchant: str | None = claims["constraints"].get("merchant_id")
        if not merchant or scope not in claims["scope"].split():
            raise PermissionError("the token lacks the scope or the constraint")
        return merchant
