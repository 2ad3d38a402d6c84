"""The control API's routes. Their docstrings are its OpenAPI descriptions."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Header, Path, Query, Request, Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import AwareDatetime, BeforeValidator

from keylease.api import Record, Run, RunInfo, RunPage, RunRequest, ToolInfo
from keylease.config.service import Service
from keylease.context import CallContext
from keylease.errors import ApiError, StateError
from keylease.policy.hosts import Endpoint
from proxy.control import launches
from proxy.control.errors import documented
from proxy.engine.liveness import POLL_SECONDS
from proxy.engine.server import Engine
from proxy.service.metrics import exposition
from proxy.store import api_keys, audit, events, runs
from proxy.store.api_keys import ApiKey

_MAX_ID = 2**53
# How often a stream of events shows that it is alive, and checks that its key still is.
_HEARTBEAT_POLLS = 4


@dataclass(frozen=True)
class Worker:
    engine: Engine
    settings: Service
    proxy_port: int
    stopping: asyncio.Event


async def _worker(request: Request) -> Worker:
    worker: Worker = request.app.state.worker
    return worker


Here = Annotated[Worker, Depends(_worker)]
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def _key(here: Here, given: _Bearer) -> ApiKey:
    store = here.engine.store
    check = partial(
        api_keys.authenticate, pepper=store.keys.api_key_pepper, key=given.credentials if given else ""
    )
    if given is None or (key := await store.database.run(check)) is None:
        raise ApiError("unauthorized", "send an API key from `keylease api-key create`, as a Bearer token")
    return key


Key = Annotated[ApiKey, Depends(_key)]


async def _run(
    here: Here, key: Key, run_id: Annotated[str, Path(pattern=r"^[A-Za-z0-9_]{1,64}$")]
) -> tuple[RunInfo, CallContext]:
    found = await here.engine.store.database.run(partial(runs.find, run_id=run_id))
    # Another launcher's run looks the same as none.
    if found is None or key.launcher not in (None, found[0].launcher):
        raise ApiError("not_found", "there is no such run")
    return found


OwnRun = Annotated[tuple[RunInfo, CallContext], Depends(_run)]
Limit = Annotated[int, Query(ge=1, le=1000)]
Text = Annotated[str | None, Query(max_length=1100)]

public = APIRouter()
keyed = APIRouter(responses=documented("invalid_request", "unauthorized", "unavailable"))


@public.get("/healthz")
async def health() -> dict[str, str]:
    """The process is serving."""
    return {"status": "ok"}


@public.get("/readyz", responses=documented("unavailable"))
async def readiness(here: Here) -> dict[str, str]:
    """It is in touch with its store, and is not draining."""
    liveness = here.engine.liveness
    if here.stopping.is_set():
        raise ApiError("unavailable", "draining")
    if liveness.is_failing or liveness.blind_for() > here.engine.services.config.limits.store_grace:
        raise ApiError("unavailable", "the store is out of reach")
    if here.engine.audit.is_failing:
        raise ApiError("unavailable", "audit records can't be written")
    return {"status": "ready"}


@public.get("/.well-known/jwks.json")
async def jwks(here: Here, response: Response) -> dict[str, list[dict[str, str]]]:
    """The public keys of `signed_jwt` tokens."""
    response.headers["Cache-Control"] = "max-age=300"
    return here.engine.store.keys.jwks()


@keyed.get(
    "/metrics", response_model=None, response_class=Response, responses={200: {"content": {"text/plain": {}}}}
)
async def metrics(key: Key) -> Response:
    """For Prometheus. Any key will do, such as one with no rights."""
    return PlainTextResponse(await asyncio.to_thread(exposition), media_type="text/plain; version=0.0.4")


@keyed.post(
    "/v1/runs", status_code=201, responses=documented("forbidden", "launch_refused", "body_too_large")
)
async def start_run(here: Here, key: Key, asked: RunRequest, request: Request, response: Response) -> Run:
    """Starts a run. The reply is the only place where its context is ever shown."""
    host = here.settings.listen.host
    if host in ("0.0.0.0", "::"):
        host = request.scope["server"][0]
    proxy_url = here.settings.proxy_url or f"http://{Endpoint(host, here.proxy_port)}"
    response.headers["Cache-Control"] = "no-store"
    return await launches.start(here.engine, key, asked, proxy_url.removesuffix("/"))


@keyed.get("/v1/runs")
async def list_runs(
    here: Here,
    key: Key,
    state: runs.State = "live",
    before: Annotated[int, Query(ge=0, le=_MAX_ID)] = _MAX_ID,
    limit: Limit = 100,
) -> RunPage:
    """Newest first. A launcher key sees only the runs that it started, here and everywhere else."""
    return await here.engine.store.database.run(lambda db: runs.page(db, state, key.launcher, before, limit))


@keyed.get("/v1/runs/{run_id}", responses=documented("not_found"))
async def get_run(run: OwnRun) -> RunInfo:
    return run[0]


@keyed.delete("/v1/runs/{run_id}", responses=documented("not_found"))
async def end_run(here: Here, key: Key, run: OwnRun) -> RunInfo:
    """Ends its access on every replica within two seconds. Ending it again changes nothing."""
    await here.engine.end_run(run[0].id)
    return (await _run(here, key, run[0].id))[0]


@keyed.get("/v1/runs/{run_id}/tools", responses=documented("not_found"))
async def run_tools(here: Here, run: OwnRun) -> list[ToolInfo]:
    """The tools that the run can call, with schemas that are fit to show a model."""
    return list(launches.tools(here.engine.services.config, run[1]))


@keyed.get("/v1/audit")
async def query_audit(
    here: Here,
    key: Key,
    run_id: Text = None,
    request_id: Text = None,
    principal: Text = None,
    tenant: Text = None,
    mission: Text = None,
    plugin: Text = None,
    provider: Text = None,
    host: Text = None,
    reason: Text = None,
    decision: Literal["allow", "deny"] | None = None,
    since: Annotated[AwareDatetime | None, BeforeValidator(datetime.fromisoformat)] = None,
    after: Annotated[int | None, Query(ge=0, le=_MAX_ID)] = None,
    limit: Limit = 100,
) -> list[Record]:
    """Oldest first: the first records after the id `after`, or without it the newest ones."""
    equal = {"run_id": run_id, "request_id": request_id, "principal": principal, "tenant": tenant}
    equal |= {"mission": mission, "plugin": plugin, "provider": provider, "host": host}
    equal |= {"reason": reason, "decision": decision}
    moment = since.timestamp() if since else None
    return await here.engine.store.database.run(
        lambda db: audit.search(db, equal, limit=limit, after=after, since=moment, launcher=key.launcher),
        "search",
    )


@keyed.get(
    "/v1/events",
    response_model=None,
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}},
)
async def follow_events(
    here: Here,
    key: Key,
    given: _Bearer,
    after: Annotated[int | None, Query(ge=0, le=_MAX_ID)] = None,
    last_event_id: Annotated[str, Header(pattern=r"^[0-9]{0,15}$")] = "",
    follow: bool = True,
) -> Response:
    """Server-sent events, from now or from after an id. With `follow=false` it ends once it has caught up."""
    database = here.engine.store.database
    start = int(last_event_id) if last_event_id else after
    cursor = await database.run(events.last_id) if start is None else start

    async def stream(cursor: int) -> AsyncIterator[str]:
        while not here.stopping.is_set():
            page = await database.run(partial(events.after, event_id=cursor))
            for event, launcher in page:
                cursor = event.id
                if key.launcher in (None, launcher):
                    data = json.dumps(event.model_dump(mode="json"))
                    yield f"id: {event.id}\nevent: {event.type}\ndata: {data}\n\n"
            if len(page) == events.PAGE:
                continue
            if not follow:
                return
            yield ":\n\n"
            for _ in range(_HEARTBEAT_POLLS):
                await asyncio.sleep(POLL_SECONDS)
                if here.engine.liveness.last_event > cursor:
                    break
            await _key(here, given)

    async def until_refused() -> AsyncIterator[str]:
        with contextlib.suppress(ApiError, StateError):
            async for piece in stream(cursor):
                yield piece

    return StreamingResponse(
        until_refused(), media_type="text/event-stream", headers={"Cache-Control": "no-store"}
    )
