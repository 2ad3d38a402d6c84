"""Hypercorn, over TLS (HTTP/1.1 and HTTP/2) and in the clear, recording what reaches it."""

import asyncio
import socket
import threading
from dataclasses import dataclass

from hypercorn.asyncio import serve
from hypercorn.config import Config
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.websockets import WebSocket


@dataclass
class Seen:
    method: str
    target: str
    version: str
    headers: Headers
    body: bytes = b""


class Backend:
    def __init__(self, pki):
        self._config = config = Config()
        secure, plain = (socket.create_server(("127.0.0.1", 0)) for _ in range(2))
        self.port, self.plain_port = secure.getsockname()[1], plain.getsockname()[1]
        config.bind, config.insecure_bind = f"fd://{secure.detach()}", f"fd://{plain.detach()}"
        config.certfile = config.keyfile = str(pki.server_file)
        config.errorlog, config.graceful_timeout, config.keep_alive_timeout = None, 0, 60
        config.h11_max_incomplete_size, config.websocket_max_message_size = 2**20, 2**27
        self._stopped = threading.Event()
        self.reset()

    def reset(self):
        self.seen = []
        self._handlers = {}

    def on(self, path):
        """Registers an async handler of a Request or WebSocket, which then reads the body itself."""
        return lambda handler: self._handlers.setdefault(path, handler)

    @property
    def only(self):
        assert len(self.seen) == 1, self.seen
        return self.seen[0]

    async def _app(self, scope, receive, send):
        if scope["type"] == "lifespan":
            return
        target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
        seen = Seen(
            scope.get("method"), target.decode("latin-1"), scope["http_version"], Headers(scope=scope)
        )
        self.seen.append(seen)
        handler = self._handlers.get(scope["path"])
        if scope["type"] == "websocket":
            await handler(WebSocket(scope, receive, send))
            return
        request = Request(scope, receive)
        try:
            if handler is None:
                seen.body = await request.body()
            response = await handler(request) if handler else JSONResponse({"ok": True})
        except ClientDisconnect:
            return
        await response(scope, receive, send)

    def __enter__(self):
        serving = serve(
            self._app, self._config, shutdown_trigger=lambda: asyncio.to_thread(self._stopped.wait)
        )
        self._thread = threading.Thread(target=asyncio.run, args=(serving,), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join(5)
