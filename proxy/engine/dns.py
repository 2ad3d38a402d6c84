"""The sandbox's resolver. It answers every name with the capture address, and asks no one."""

import asyncio
import socket
import struct
from ipaddress import IPv4Address
from typing import Any, cast

from mitmproxy import dns
from mitmproxy.net.dns import types


def answer(packet: bytes, address: str) -> bytes | None:
    try:
        query = dns.DNSMessage.unpack(packet)
        if not query.query or query.question is None:
            return None
        is_address = query.question.type == types.A
        records = [dns.ResourceRecord.A(query.question.name, IPv4Address(address))] if is_address else []
        return query.succeed(records).packed
    except (struct.error, ValueError, RecursionError):
        return None


class Resolver(asyncio.DatagramProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)
        self._address: str = transport.get_extra_info("sockname")[0]

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if len(data) <= 1232 and (reply := answer(data, self._address)):
            self._transport.sendto(reply, addr)


async def serve(listening: socket.socket) -> asyncio.BaseTransport:
    transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(Resolver, sock=listening)
    return transport
