"""The control API as an app, served by uvicorn on the worker's own loop."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import FastAPI

from proxy.control import errors, routes


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Less the 422 that FastAPI promises by itself. Invalid requests get `invalid_request`."""
        document = super().openapi()
        for operation in (each for path in document["paths"].values() for each in path.values()):
            operation["responses"].pop("422", None)
        for name in ("HTTPValidationError", "ValidationError"):
            document["components"]["schemas"].pop(name, None)
        return document


def build_app() -> FastAPI:
    # No documentation pages: they would load scripts from a CDN.
    app = _App(
        title="keylease control API",
        version=version("keylease"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.include_router(routes.public)
    app.include_router(routes.keyed)
    errors.install(app, [*routes.public.routes, *routes.keyed.routes])
    return app


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # they are the worker's


@contextlib.asynccontextmanager
async def serving(
    worker: routes.Worker, listening: socket.socket, tls: ssl.SSLContext | None
) -> AsyncIterator[None]:
    app = build_app()
    app.state.worker = worker
    # Its messages are not structured, and its tracebacks may quote a request.
    logging.getLogger("uvicorn.error").disabled = True
    config = uvicorn.Config(
        app,
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=60,
        timeout_graceful_shutdown=2,
    )
    config.load()
    config.ssl = tls
    server = _Uvicorn(config)
    task = asyncio.create_task(server.serve([listening]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
