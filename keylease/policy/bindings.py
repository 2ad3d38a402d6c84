"""Enforcing a route on a request: pins go in, and anything that could displace one is refused."""

import re
from collections.abc import Sequence
from urllib.parse import quote

from keylease.config.routes import Route
from keylease.config.service import Limits
from keylease.errors import ambiguous
from keylease.policy import channels, content, json_text, multipart, only, pairs, paths
from keylease.policy.content import ContentType
from keylease.policy.json_pins import pin_json
from keylease.policy.pins import Pin
from keylease.policy.request import Request, plain_text, wire_text
from keylease.policy.routes import Match


def needs_body(route: Route, request: Request) -> bool:
    """Whether the body must be read before the request may leave. If not, it streams."""
    if route.body == "opaque":
        return False
    if route.is_guarded:
        return True
    # Nothing is pinned, but these formats can still carry a method override.
    return request.method == "POST" and content.content_type(request).kind in ("json", "form", "multipart")


def enforce(match: Match, request: Request, pins: Sequence[Pin], limits: Limits) -> None:
    """Rewrites the request in place, or raises. The body has been read if `needs_body` said so."""
    route = match.route
    for pin in _in("path", pins):
        _pin_path(match, request, pin)
    for pin in _in("header", pins):
        pin_header(request, pin)
    if pins:
        channels.check_channel("header", channels.header_fields(request), pins)
        channels.check_channel("cookie", channels.cookie_fields(request), pins)
        channels.check_channel("path's parameters", channels.matrix_fields(request), pins)

    query = _enforce_pairs(route, request.method, "query", request.query, pins, limits)
    if query != request.query:
        request.query = query
    if request.body is not None and needs_body(route, request):  # it may have been read for another reason
        _enforce_body(route, request, pins, limits)


def _in(channel: str, pins: Sequence[Pin]) -> list[Pin]:
    return [pin for pin in pins if pin.binding.channel == channel]


def _pin_path(match: Match, request: Request, pin: Pin) -> None:
    if match.variables[pin.binding.param] == pin.value:
        return
    pin.conflict()
    sent = list(paths.as_sent(request.path))
    for index, segment in enumerate(match.route.match.segments):
        if segment.name == pin.binding.param:
            sent[index] = quote(segment.prefix + pin.value + segment.suffix, safe=":@")
    path = "/" + "/".join(sent)
    # The operator's value is data too: it must stay one segment under every reading.
    if len(paths.readings(path, keep_slashes=match.route.encoded_slashes)) > 1:
        raise ambiguous(f"The value of {pin.binding.key} can't be one path segment.", "Tell the operator.")
    request.target = path + request.target[len(request.path) :]


def pin_header(request: Request, pin: Pin) -> None:
    given = request.one(pin.binding.param)
    if given is None:
        pin.inserted()
    elif plain_text(given) == pin.value:
        return
    else:
        pin.conflict()
    request.set(pin.binding.param, wire_text(pin.value))


def _enforce_pairs(
    route: Route, method: str, channel: str, text: str, pins: Sequence[Pin], limits: Limits
) -> str:
    own = _in(channel, pins)
    if own:  # Flask reads no parameters at all if one byte is not UTF-8
        text = re.sub("[\x80-\xff]", _escaped, text)
    given = pairs.parse(text, limits.max_depth if route.is_guarded else len(text), adding=len(own))
    for pin in own:
        given = pairs.pin_pairs(given, pin)
    _check_fields(route, method, channel, channels.pair_fields(given), pins)
    return pairs.join(given)


def _escaped(found: re.Match[str]) -> str:
    return f"%{ord(found[0]):02X}"


def _check_fields(
    route: Route, method: str, channel: str, fields: channels.Fields, pins: Sequence[Pin]
) -> None:
    channels.check_method_override(method, fields)
    channels.check_channel(channel, fields, pins)
    only.check_names(route, channel, (name for name, _ in fields))


def _enforce_body(route: Route, request: Request, pins: Sequence[Pin], limits: Limits) -> None:
    body = content.decompress(request, limits.max_body_size)
    declared = content.content_type(request)
    if _in("body", pins):
        declared = _expect(route.content_type, route, request, declared, body)
        source = content.json_source(body, declared) if body else "{}"
        text = _enforce_json(route, request.method, source, pins, limits)
        # Always plain UTF-8. A server that can't decode a body may carry on as if it had no filter.
        if declared.codec != "utf-8":
            request.set("Content-Type", f"{declared.media}; charset=utf-8")
        send_plain(request, text.encode())
    elif _in("form", pins):
        declared = _expect(content.FORM, route, request, declared, body)
        if content.looks_like_json(body):
            raise ambiguous("The body is declared as a form but looks like JSON.", "Send a form.")
        text = _enforce_pairs(route, request.method, "form", _form_source(body, declared), pins, limits)
        if declared.codec != "utf-8" and not all(pin.value.isascii() for pin in pins):
            raise ambiguous("The pinned value is not ASCII, and the form is not UTF-8.", "Send UTF-8.")
        # A server that tries JSON first, with a streaming decoder, would be satisfied by `[]` or `null`.
        text = re.sub(r"\A(?:\s|\[|n(?=ull))", _escaped, text)
        if len(text) > limits.max_form_size:
            raise content.too_large(limits.max_form_size, "max_form_size")
        send_plain(request, text.encode("latin-1"))
    else:
        if body:
            _inspect(route, request.method, declared, body, pins, limits)
        if request.body and body is not request.body:
            send_plain(request, body)  # compressed bytes could read as something else to a server


def _expect(media: str, route: Route, request: Request, declared: ContentType, body: bytes) -> ContentType:
    """A server skips a body whose type or method it does not expect, and the pin with it."""
    if route.match.methods != {request.method} and request.method not in ("POST", "PUT", "PATCH"):
        raise ambiguous(f"Many servers ignore the body of a {request.method}.", "Use POST, PUT or PATCH.")
    if declared.media == media:
        return declared
    if body:
        raise ambiguous(
            f"This route takes {media}, and the body is declared as {declared.media or 'nothing'}.",
            f"Send Content-Type: {media}.",
        )
    request.set("Content-Type", media)
    return ContentType(media, {})


def _form_source(body: bytes, declared: ContentType) -> str:
    if declared.codec.startswith(("utf-16", "utf-32")):
        raise ambiguous("Servers differ on forms in this charset.", "Send UTF-8.")
    return body.removeprefix(b"\xef\xbb\xbf").decode("latin-1")


def _enforce_json(route: Route, method: str, text: str, pins: Sequence[Pin], limits: Limits) -> str:
    document = json_text.parse(text, limits.max_depth)
    if _in("body", pins):
        json_text.check_portable(document)
    for pin in _in("body", pins):
        text = pin_json(text, pin)
    fields = channels.json_fields(document)
    channels.check_method_override(method, fields)
    channels.check_channel("body", fields, pins)
    only.check_json(route, document)
    return text


def _inspect(
    route: Route, method: str, declared: ContentType, body: bytes, pins: Sequence[Pin], limits: Limits
) -> None:
    """Nothing is pinned in this body, but it must not displace what is pinned elsewhere."""
    # With no type, only a POST is read as a form.
    kind = declared.kind if declared.media or method == "POST" else "other"
    if kind == "json" or (route.is_guarded and content.looks_like_json(body)):
        _enforce_json(route, method, content.json_source(body, declared), pins, limits)
    if kind == "form":
        _enforce_pairs(route, method, "form", _form_source(body, declared), pins, limits)
    elif kind == "multipart" and (route.is_guarded or multipart.may_override_method(body)):
        _check_fields(route, method, "multipart body", multipart.fields(body, declared), pins)
    elif kind == "structured" or (kind == "other" and route.only is not None):
        raise ambiguous(
            f"A body of type {declared.media} can't be checked for the parameters it holds.",
            "Send JSON or a form, or ask the operator to set `body: opaque` on the route.",
        )


def send_plain(request: Request, body: bytes) -> None:
    # Always with a length: WSGI servers without chunked support read a chunked body as empty.
    if body != request.body or request.one("Content-Length") is None or request.values("Content-Encoding"):
        request.remove("Content-Encoding")
        request.replace_body(body)
