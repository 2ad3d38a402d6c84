"""Quicker ways for mitmproxy to get the same results. Tests check the header lookup and the fork."""

from typing import Any

from mitmproxy import http
from mitmproxy.proxy.context import Context


def get_header(headers: http.Headers, name: str | bytes, default: Any = None) -> Any:
    """The original goes through six calls, and an exception if there is none. A request makes thirty."""
    fields, index = vars(headers).get("_index", (None, {}))
    if fields is not headers.fields:  # a tuple, which each change replaces
        index = {}
        for key, value in headers.fields:
            index.setdefault(key.lower(), []).append(value)
        vars(headers)["_index"] = headers.fields, index
    found = index.get((name if isinstance(name, bytes) else name.encode(errors="surrogateescape")).lower())
    return b", ".join(found).decode(errors="surrogateescape") if found else default


def fork(context: Context) -> Context:
    """The original makes a server connection, with a random id, and drops it."""
    forked = Context.__new__(Context)
    vars(forked).update(vars(context), layers=context.layers.copy())
    return forked


def install() -> None:
    replacements = [
        (http.Headers, "get", get_header),
        (http.Headers, "__contains__", lambda headers, name: get_header(headers, name) is not None),
        (Context, "fork", fork),
        # Each message would check its own fields' types, to help authors of addons. `python -O` drops it too.
        (http.MessageData, "__post_init__", lambda data: None),
    ]
    for owner, name, replacement in replacements:
        setattr(owner, name, replacement)
