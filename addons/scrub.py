"""Scrub: what a response must lose before the sandbox sees it, and how its framing survives that."""

import re

from mitmproxy import http

from addons import filters
from addons.call import Call
from addons.mcp import ReplyFilter
from keylease.policy.codings import CODINGS
from keylease.policy.scrubbing import StreamScrubber
from providers.dialer import unreachable

# A body of known length up to this is read whole, so it can keep an exact Content-Length.
_WHOLE = 2**20
# Formats that state their own lengths inside the body.
_LENGTH_PREFIXED = re.compile(r"grpc|proto|msgpack|cbor|x-git-|eventstream|byteranges|tar\b")


def head(response: http.Response, call: Call) -> None:
    """Sets `call.filter` for a body that streams through a filter, and `response.stream` if it streams."""
    if call.scrubber:
        response.data.reason = call.scrubber.scrub(response.data.reason)
    _scrub_headers(response.headers, call)
    if response.status_code == 101:
        _switch_protocols(response, call)
        return
    length = response.headers.get("content-length")
    if length and int(length) <= _WHOLE and not _is_event_stream(response) and (call.scrubber or call.mcp):
        return
    response.stream = True
    if call.request.method == "HEAD" or response.status_code in (204, 304):
        call.filter = filters.Dropped()
        return
    is_resized = _coding(response, call) or call.mcp or _is_rpc(response)
    keeps_length = bool(length) and (_is_part(response) or not is_resized)
    call.filter = _body_filter(response, call, same_length=keeps_length)
    if call.filter and not keeps_length:
        response.headers.pop("content-length", None)


def rest(response: http.Response, call: Call) -> None:
    """The trailers, and a body that was read whole."""
    if response.trailers:
        _scrub_headers(response.trailers, call)
    body = response.raw_content
    if not body or not (body_filter := _body_filter(response, call, same_length=False)):
        return
    result = body_filter.feed(body) + body_filter.end()
    if body_filter.is_changed if isinstance(body_filter, filters.Recoded) else result != body:
        response.raw_content = result
        response.headers["content-length"] = str(len(result))


def _switch_protocols(response: http.Response, call: Call) -> None:
    if not call.request.values("Upgrade") or response.headers.get("upgrade", "").lower() != "websocket":
        raise unreachable(call.endpoint, "it switched to a protocol other than WebSocket")
    if call.scrubber:
        call.filter = filters.WebSocketFrames(call.scrubber)


def _body_filter(response: http.Response, call: Call, *, same_length: bool) -> filters.Filter | None:
    headers, coding = response.headers, _coding(response, call)
    media = headers.get("content-type", "").lower()
    chain: filters.Filter | None = None
    if call.scrubber and _is_part(response):
        chain = StreamScrubber(call.scrubber, same_length=True)
        if not coding:
            return chain
        is_first = headers.get("content-range", "").startswith("bytes 0-")
        return filters.Chain(filters.CompressedRange(coding, call.scrubber, is_first=is_first), chain)
    if call.scrubber and _is_rpc(response):
        rpc_coding = headers.get("grpc-encoding") or headers.get("connect-content-encoding", "")
        chain = filters.RpcMessages(call.scrubber, rpc_coding.lower())
    elif call.scrubber:
        chain = StreamScrubber(call.scrubber, same_length=same_length or bool(_LENGTH_PREFIXED.search(media)))
    if call.mcp:
        messages = ReplyFilter(call.mcp, is_event_stream=_is_event_stream(response))
        chain = filters.Chain(messages, chain) if chain else messages
    return filters.Recoded(coding, chain) if coding and chain else chain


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
    return codings[0] if codings else None


def _is_part(response: http.Response) -> bool:
    if response.status_code != 206:
        return False
    found = re.fullmatch(r"bytes 0-(\d{1,18})/(\d{1,18})", response.headers.get("content-range", ""))
    return found is None or int(found[1]) + 1 != int(found[2])


def _is_rpc(response: http.Response) -> bool:
    media = response.headers.get("content-type", "").lower()
    return re.match(r"application/(grpc(?!-web-text)|connect\+)", media) is not None


def _is_event_stream(response: http.Response) -> bool:
    return str(response.headers.get("content-type")).lower().startswith("text/event-stream")


def _scrub_headers(headers: http.Headers, call: Call) -> None:
    if call.leased and call.leased.provider.cookies == "withhold":
        headers.pop("set-cookie", None)
    if (scrubber := call.scrubber) is None:
        return
    together = b"\n".join(b"%s\n%s" % field for field in headers.fields)
    if scrubber.scrub(together) != together:
        headers.fields = tuple(
            (scrubber.scrub(name), scrubber.scrub(value)) for name, value in headers.fields
        )
