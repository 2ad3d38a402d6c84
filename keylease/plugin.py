"""For code inside a sandbox that wants to ask about its run.

Every sandbox can import this, so it uses the standard library alone and runs on any Python 3.8 or later.
"""

from __future__ import annotations

import json
import urllib.error
import urllib.request
from collections.abc import Iterable
from typing import Any

from keylease.errors import Refusal

_URL = "http://keylease.internal"


def get_context() -> dict[str, Any]:
    """Who this run acts for, and its providers, scopes and constraints."""
    return _ask("/context", None)


def exchange_token(audience: str, scopes: Iterable[str] | str | None = None) -> str:
    """A placeholder that stands for a lease with only these scopes. Raises Refusal."""
    if scopes is not None:
        scopes = scopes.split() if isinstance(scopes, str) else list(scopes)
    return str(_ask("/token", json.dumps({"audience": audience, "scopes": scopes}).encode())["access_token"])


def _ask(path: str, body: bytes | None) -> dict[str, Any]:
    request = urllib.request.Request(_URL + path, body, {"Content-Type": "application/json"})
    try:
        with urllib.request.urlopen(request, timeout=30) as response:
            answer: dict[str, Any] = json.load(response)
    except urllib.error.HTTPError as error:
        if "Keylease-Error" not in error.headers:
            raise
        refusal = json.load(error)
        raise Refusal(refusal["error"], refusal["message"], refusal["hint"]) from None
    return answer
