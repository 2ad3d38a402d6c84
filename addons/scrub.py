"""Scrub: what a response must lose before the sandbox sees it, and how its framing survives that."""

import re

from mitmproxy import http

from addons import filters
from addons.call import Call
from addons.mcp import ReplyFilter
from keylease.policy.codings import CODINGS
from keylease.policy.scrubbing import Scrubber, StreamScrubber
from providers.dialer import unreachable

# A body of known length up to this is read whole, so it can keep an exact Content-Length.
_WHOLE = 2**20
# Formats that state their own lengths inside the body.
_LENGTH_PREFIXED = re.compile(r"grpc|protobuf|connect\+|msgpack|cbor|x-git-|eventstream|byteranges|tar\b")


def head(response: http.Response, call: Call) -> None:
    """Sets `call.filter` for a body that streams through a filter, and `response.stream` if it streams."""
    if call.withhold_cookies:
        response.headers.pop("set-cookie", None)
    if call.scrubber:
        response.data.reason = call.scrubber.scrub(response.data.reason)
        _scrub_headers(response.headers, call.scrubber)
    if response.status_code == 101:
        _switch_protocols(response, call)
        return
    length = response.headers.get("content-length")
    if length and int(length) <= _WHOLE and not _is_event_stream(response) and (call.scrubber or call.mcp):
        return
    response.stream = True
    if call.request.method == "HEAD" or response.status_code in (204, 304):
        return
    coding = _coding(response, call)
    keeps_length = bool(length) and not coding and not call.mcp
    if chain := _filters(response, call, same_length=keeps_length):
        call.filter = filters.Recoded(coding, chain) if coding else chain
        if not keeps_length:
            response.headers.pop("content-length", None)


def rest(response: http.Response, call: Call) -> None:
    """The trailers, and a body that was read whole."""
    if response.trailers and call.scrubber:
        _scrub_headers(response.trailers, call.scrubber)
    body = response.raw_content
    if not body or not (chain := _filters(response, call, same_length=False)):
        return
    coding = _coding(response, call)
    recoded = filters.Recoded(coding, chain) if coding else None
    result = (recoded or chain).feed(body) + (recoded or chain).end()
    if recoded.is_changed if recoded else result != body:
        response.raw_content = result
        response.headers["content-length"] = str(len(result))


def _switch_protocols(response: http.Response, call: Call) -> None:
    if not call.request.values("Upgrade") or response.headers.get("upgrade", "").lower() != "websocket":
        raise unreachable(call.endpoint, "it switched to a protocol other than WebSocket")
    if call.scrubber:
        call.filter = filters.WebSocketFrames(call.scrubber)


def _filters(response: http.Response, call: Call, *, same_length: bool) -> filters.Filter | None:
    media = response.headers.get("content-type", "").lower()
    scrubbed: filters.Filter | None = None
    if call.scrubber:
        same_length = same_length or response.status_code == 206 or bool(_LENGTH_PREFIXED.search(media))
        scrubbed = StreamScrubber(call.scrubber, same_length=same_length)
        if media.startswith("application/grpc") and "-text" not in media:
            scrubbed = filters.GrpcMessages(scrubbed)
    if not call.mcp:
        return scrubbed
    messages = ReplyFilter(call.mcp, is_event_stream=_is_event_stream(response))
    return filters.Chain(messages, scrubbed) if scrubbed else messages


def _coding(response: http.Response, call: Call) -> str | None:
    """The compression to undo before filtering. Raises for one that would hide the body."""
    if not (call.scrubber or call.mcp):
        return None
    named = response.headers.get("content-encoding", "").lower().replace(",", " ").split()
    # Object stores and old servers put other things here, such as a charset, that compress nothing.
    codings = [name for name in named if name not in ("identity", "none", "utf-8", "utf8", "aws-chunked")]
    transfer = response.headers.get("transfer-encoding", "chunked").lower()
    if len(codings) > 1 or not CODINGS.issuperset(codings) or transfer != "chunked":
        raise unreachable(call.endpoint, "its reply is encoded in a way that can't be inspected")
    # A range of a compressed body can't be decoded by itself.
    is_part = response.status_code == 206 and not _is_all(response.headers.get("content-range", ""))
    return codings[0] if codings and not is_part else None


def _is_all(content_range: str) -> bool:
    found = re.fullmatch(r"bytes 0-(\d{1,18})/(\d{1,18})", content_range)
    return found is not None and int(found[1]) + 1 == int(found[2])


def _is_event_stream(response: http.Response) -> bool:
    return str(response.headers.get("content-type")).lower().startswith("text/event-stream")


def _scrub_headers(headers: http.Headers, scrubber: Scrubber) -> None:
    together = b"\n".join(b"%s\n%s" % field for field in headers.fields)
    if scrubber.scrub(together) != together:
        headers.fields = tuple(
            (scrubber.scrub(name), scrubber.scrub(value)) for name, value in headers.fields
        )
