"""A remote MCP server over Streamable HTTP: its tools take the place of a route's bindings."""

import re

from addons import route
from addons.call import Call
from addons.limits import Usage
from keylease.config.providers import McpServer
from keylease.config.schema import Config
from keylease.context import CallContext
from keylease.errors import Refusal, ambiguous
from keylease.policy import bindings, channels, content
from keylease.policy.mcp import McpGate
from keylease.policy.pins import Pin

Scopes = tuple[str, ...] | None

_EVENT_END = re.compile(rb"(?:\r\n|\n|\r(?!\n)){2}")


async def enforce(
    config: Config, run: CallContext, server: McpServer, call: Call, scopes: Scopes, usage: Usage
) -> tuple[list[Pin], Scopes]:
    """The pins that were enforced, and the scopes narrowed to the called tool's."""
    gate = call.mcp = McpGate(server, run, config.limits)
    request, message = call.request, call.mcp_message
    if request.query or (request.method != "POST" and request.body):
        raise ambiguous("The MCP endpoint takes no query, and a body only with POST.", "Remove it.")
    if request.method == "POST":
        try:
            await route.parse(config, request, usage, lambda: _check_post(gate, call))
        finally:
            call.record.tool = message.tool_name
    if scopes is None or message.tool is None or message.tool.scopes is None:
        return message.pins, scopes
    if missing := set(message.tool.scopes) - set(scopes):
        raise Refusal(
            "scope_not_granted", f"The tool needs the scope {min(missing)}.", "Do without this tool."
        )
    return message.pins, message.tool.scopes


def _check_post(gate: McpGate, call: Call) -> None:
    request, message = call.request, call.mcp_message
    declared = content.content_type(request)
    if declared.media != "application/json" or declared.codec != "utf-8":
        raise ambiguous("An MCP message is JSON in UTF-8.", "Send Content-Type: application/json.")
    text = content.json_source(content.decompress(request, gate.limits.max_body_size), declared)
    bindings.send_plain(request, gate.to_server(text, message).encode())

    # Gateways route on these copies of the body's fields, and some servers act on them.
    if request.one("Mcp-Method") not in (None, message.method) or (
        message.tool_name and request.one("Mcp-Name") not in (None, message.tool_name)
    ):
        raise ambiguous("Mcp-Method or Mcp-Name disagrees with the body.", "Make them agree.")
    for pin in message.pins:
        if pin.binding.channel == "header":
            bindings.pin_header(request, pin)
    headers = channels.header_fields(request)
    mirrored = [(name.removeprefix("mcp-param-"), v) for name, v in headers if name.startswith("mcp-param-")]
    channels.check_channel("Mcp-Param headers", mirrored, message.pins)
    channels.check_channel("header", headers, message.pins)


class ReplyFilter:
    """Passes each message of a reply through the gate: the whole of a JSON body, or each SSE event."""

    def __init__(self, gate: McpGate, *, is_event_stream: bool) -> None:
        self._gate, self._limit, self._is_event_stream = gate, gate.limits.max_body_size, is_event_stream
        self._held = bytearray()

    def feed(self, data: bytes) -> bytes:
        searched = max(0, len(self._held) - 3)
        self._held += data
        events = []
        while self._is_event_stream and (end := _EVENT_END.search(self._held, searched)):
            events.append(self._event(bytes(self._held[: end.end()])))
            del self._held[: end.end()]
            searched = 0
        if len(self._held) > self._limit:
            raise content.too_large(self._limit)
        return b"".join(events)

    def end(self) -> bytes:
        held = bytes(self._held)
        return self._event(held) if self._is_event_stream else self._gate.to_client(held)

    def _event(self, event: bytes) -> bytes:
        lines = event.removeprefix(b"\xef\xbb\xbf").splitlines()
        data = b"\n".join(line[5:] for line in lines if line.startswith(b"data:"))
        if (filtered := self._gate.to_client(data)) == data:
            return event
        others = [line for line in lines if line and not line.startswith(b"data:")]
        return b"\n".join([*others, b"data: " + filtered, b"", b""])
