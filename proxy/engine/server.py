"""The running proxy: its services, its listeners and its connections."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Coroutine, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from addons.call import Origin, Services
from addons.pipeline import Pipeline
from keylease.config.schema import Config
from keylease.context import CallContext
from keylease.secret import Secret
from providers.dialer import Dialer
from providers.leases import Leases
from proxy import trust
from proxy.certificates import load_authority
from proxy.engine import dns
from proxy.engine.connection import ClientConnection
from proxy.engine.tls import Tls
from proxy.keys import Keys
from proxy.store.audit import AuditLog
from proxy.store.database import Database
from proxy.store.runs import Runs

if TYPE_CHECKING:
    import httpx


@dataclass(frozen=True)
class _Issuer:
    keys: Keys
    dialer: Dialer
    tls: Tls

    def sign(self, claims: Mapping[str, Any]) -> Secret:
        return self.keys.sign_token(claims)

    def http(self) -> "httpx.AsyncClient":
        from providers import http  # slow to import, and most runs never need it

        return http.client(self.dialer, self.tls.own_calls)


class Engine:
    def __init__(self, config: Config, database: Database, tls: Tls) -> None:
        keys, dialer = Keys(config.state_dir), Dialer(config.upstream)
        self.runs = Runs(database, keys)
        self.audit = AuditLog(database)
        self.services = Services(config, self.runs, Leases(_Issuer(keys, dialer, tls)), dialer, self.audit)
        self._tls = tls
        self._listeners: list[asyncio.Server | asyncio.BaseTransport] = []
        self._connections: dict[ClientConnection, asyncio.Task[Any] | None] = {}

    @classmethod
    @contextlib.asynccontextmanager
    async def open(cls, config: Config) -> AsyncIterator["Engine"]:
        tls = Tls(await load_authority(config), trust.upstream_roots(config))
        with Database(config.state_dir) as database:
            engine = cls(config, database, tls)
            try:
                yield engine
            finally:
                await engine._close()

    async def listen(self, host: str, port: int) -> int:
        """Serves as an ordinary HTTP proxy, where each client presents its context. Returns the port."""
        listener = await asyncio.start_server(
            lambda r, w: self._serve(r, w, Origin()), host, port, backlog=1024
        )
        self._listeners.append(listener)
        return int(listener.sockets[0].getsockname()[1])

    async def capture(self, sockets: Iterable[socket.socket], token: str) -> None:
        """Serves the sockets that were opened inside a sandbox. Whatever arrives on them is that run's."""
        for each in sockets:
            if each.type == socket.SOCK_DGRAM:
                transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    dns.Resolver, sock=each
                )
                self._listeners.append(transport)
            else:
                self._listeners.append(await self._capture_port(each, token))

    async def _capture_port(self, listening: socket.socket, token: str) -> asyncio.Server:
        port = listening.getsockname()[1]
        return await asyncio.start_server(
            lambda r, w: self._serve(r, w, Origin(token, port)), sock=listening, backlog=1024
        )

    async def end_run(self, context: CallContext) -> None:
        await self.runs.end(context.run_id)
        self.services.leases.drop(context.run_id)

    async def _serve(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, origin: Origin
    ) -> None:
        # asyncio sets this only on sockets whose protocol number it knows.
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client = ClientConnection(reader, writer, Pipeline(self.services, origin), self._tls)
        self._connections[client] = asyncio.current_task()
        try:
            await client.handle_client()
        finally:
            del self._connections[client]
            writer.close()

    async def _close(self) -> None:
        for listener in self._listeners:
            listener.close()
        for client in self._connections:
            client.close()
        if tasks := [task for task in self._connections.values() if task]:
            await asyncio.wait(tasks, timeout=2)
        await self.audit.flush()


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    """Always on asyncio's own loop, whatever policy is installed: mitmproxy fails on uvloop."""
    asyncio.run(main, loop_factory=asyncio.SelectorEventLoop)
