"""How the control API says no: always `{"error": CODE, "message": ...}`."""

from typing import Any

import structlog
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.routing import Match
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from addons.refuse import describe
from keylease.api import Failure
from keylease.errors import ApiError, LaunchError, StateError, shown

log = structlog.get_logger()

_MAX_BODY = 256 * 1024
_STATUS = {
    "invalid_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "launch_refused": 409,
    "body_too_large": 413,
    "internal_error": 500,
    "unavailable": 503,
}


def documented(*codes: str) -> dict[int | str, dict[str, Any]]:
    return {_STATUS[code]: {"model": Failure, "description": f"`{code}`"} for code in codes}


def failure(code: str, message: str, headers: dict[str, str] | None = None) -> JSONResponse:
    headers = {"WWW-Authenticate": "Bearer"} if code == "unauthorized" else headers
    return JSONResponse({"error": code, "message": message}, _STATUS[code], headers)


def install(app: FastAPI, routes: list[Any]) -> None:
    async def handle(request: Request, error: Exception) -> JSONResponse:
        match error:
            case ApiError():
                return failure(error.code, str(error))
            case LaunchError():
                return failure("launch_refused", str(error))
            case RequestValidationError():  # FastAPI's own answer would repeat what was sent
                first = error.errors()[0]
                return failure(
                    "invalid_request", f"{shown('.'.join(map(str, first['loc'])))}: {first['msg']}"
                )
            case HTTPException(status_code=405):
                fitting = (route for route in routes if route.matches(request.scope)[0] != Match.NONE)
                allowed = (
                    ", ".join(sorted({method for route in fitting for method in route.methods})) or "GET"
                )
                return failure("method_not_allowed", f"use {allowed}", {"Allow": allowed})
            case HTTPException():
                code = {404: "not_found", 413: "body_too_large"}.get(error.status_code, "invalid_request")
                return failure(code, error.detail)
        log.error("control_failed", cause=describe(error))
        if isinstance(error, StateError):
            return failure("unavailable", "the store is out of reach; try again later")
        return failure("internal_error", "keylease failed; its log says where")

    for kind in (ApiError, LaunchError, StateError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, handle)
    app.add_middleware(_BodyLimit)


class _BodyLimit:
    """FastAPI reads a body whole, and before it asks for the key."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size = 0

        async def counted() -> Message:
            nonlocal size
            message = await receive()
            size += len(message.get("body", b""))
            if size > _MAX_BODY:
                raise HTTPException(413, f"the body is over {_MAX_BODY} bytes")
            return message

        await self._app(scope, counted, send)
