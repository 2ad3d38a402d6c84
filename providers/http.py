"""The HTTP client for keylease's own calls. It dials as proxied requests do, so `upstream` holds for both."""

import asyncio
import ssl
from collections.abc import Awaitable, Iterable
from typing import Any

import httpcore
import httpx

from keylease.errors import Refusal
from keylease.policy.hosts import Endpoint
from providers.dialer import Dialer


def client(dialer: Dialer, trust: ssl.SSLContext) -> httpx.AsyncClient:
    transport = httpx.AsyncHTTPTransport(verify=trust)
    # httpx has no public way to choose how connections are opened; httpcore, beneath it, does.
    transport._pool = httpcore.AsyncConnectionPool(ssl_context=trust, network_backend=_Backend(dialer))
    return httpx.AsyncClient(transport=transport, trust_env=False, timeout=10)


class _Backend(httpcore.AsyncNetworkBackend):
    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[Any] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        try:
            connecting = self._dialer.connect(Endpoint(host.removesuffix("."), port))
            return _Stream(
                *await _within(timeout, connecting, httpcore.ConnectTimeout, httpcore.ConnectError)
            )
        except Refusal as refusal:
            raise httpcore.ConnectError(refusal.detail or refusal.message) from None


class _Stream(httpcore.AsyncNetworkStream):
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:
        return await _within(timeout, self._reader.read(max_bytes), httpcore.ReadTimeout, httpcore.ReadError)

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:
        self._writer.write(buffer)
        await _within(timeout, self._writer.drain(), httpcore.WriteTimeout, httpcore.WriteError)

    async def start_tls(
        self,
        ssl_context: ssl.SSLContext,
        server_hostname: str | None = None,
        timeout: float | None = None,
    ) -> httpcore.AsyncNetworkStream:
        handshake = self._writer.start_tls(ssl_context, server_hostname=server_hostname)
        await _within(timeout, handshake, httpcore.ConnectTimeout, httpcore.ConnectError)
        return self

    async def aclose(self) -> None:
        self._writer.close()

    def get_extra_info(self, info: str) -> Any:
        return self._reader.at_eof() if info == "is_readable" else self._writer.get_extra_info(info)


async def _within[T](
    seconds: float | None, work: Awaitable[T], late: type[Exception], failed: type[Exception]
) -> T:
    try:
        return await asyncio.wait_for(work, seconds)
    except TimeoutError:
        raise late from None
    except OSError as error:
        raise failed(str(error)) from None
