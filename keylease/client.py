"""The control API from Python: `Client`, and `AsyncClient` with the same methods."""

import contextlib
import os
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from typing import Any, Self, TypedDict, Unpack
from urllib.parse import quote

import httpx
from pydantic import TypeAdapter

from keylease.api import Event, Record, Run, RunInfo, RunPage, ToolInfo
from keylease.context import Principal
from keylease.errors import ApiError

_PAGE = 500
# The service sends a comment every few seconds, so a longer silence is a dead connection.
_FOLLOW_TIMEOUT = 30


class RunOptions(TypedDict, total=False):
    mission: str | None
    inputs: Mapping[str, str]
    providers: Sequence[str]
    constraints: Mapping[str, str]
    plugin: str | None
    task: str | None
    tenant: str | None
    principal: Principal
    ttl: int


class AuditFilters(TypedDict, total=False):
    run_id: str
    request_id: str
    principal: str
    tenant: str
    mission: str
    plugin: str
    provider: str
    host: str
    decision: str
    reason: str
    # An ISO 8601 time with its offset.
    since: str


class Client:
    """`url` and `api_key` default to $KEYLEASE_URL and $KEYLEASE_API_KEY. Every failure is an ApiError."""

    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, ca_file: str | None = None
    ) -> None:
        self._http = httpx.Client(**_settings(url, api_key, ca_file))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    @contextlib.contextmanager
    def run(self, **options: Unpack[RunOptions]) -> Iterator[Run]:
        """Starts a run, and ends it when the block is left."""
        run = self.start_run(**options)
        try:
            yield run
        finally:
            self.end_run(run.id)

    def start_run(self, **options: Unpack[RunOptions]) -> Run:
        return self._call(Run, "POST", "/v1/runs", json=_run_request(options))

    def get_run(self, run_id: str) -> RunInfo:
        return self._call(RunInfo, "GET", _run_path(run_id))

    def end_run(self, run_id: str) -> RunInfo:
        return self._call(RunInfo, "DELETE", _run_path(run_id))

    def tools(self, run_id: str) -> list[ToolInfo]:
        return self._call(list[ToolInfo], "GET", f"{_run_path(run_id)}/tools")

    def runs(self, state: str = "live") -> Iterator[RunInfo]:
        """Newest first. `state` is live, ended, expired or all."""
        query: dict[str, Any] = {"state": state, "limit": _PAGE}
        while True:
            page = self._call(RunPage, "GET", "/v1/runs", params=query)
            yield from page.runs
            if page.next is None:
                return
            query["before"] = page.next

    def audit(self, after: int = 0, **filters: Unpack[AuditFilters]) -> Iterator[Record]:
        """Oldest first."""
        while page := self._call(
            list[Record], "GET", "/v1/audit", params={**filters, "after": after, "limit": _PAGE}
        ):
            yield from page
            after = page[-1].id

    def events(self, after: int | None = None) -> Iterator[Event]:
        """Follows events from now, or from after this id, until the service closes the stream."""
        with _reaching(), self._http.stream(**_follow(after)) as response:
            if not response.is_success:
                response.read()
                raise _failure(response)
            yield from filter(None, map(_event, response.iter_lines()))

    def _call[T](self, kind: type[T], method: str, path: str, **options: Any) -> T:
        with _reaching():
            return _parsed(kind, self._http.request(method, path, **options))


class AsyncClient:
    def __init__(
        self, url: str | None = None, api_key: str | None = None, *, ca_file: str | None = None
    ) -> None:
        self._http = httpx.AsyncClient(**_settings(url, api_key, ca_file))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.aclose()

    @contextlib.asynccontextmanager
    async def run(self, **options: Unpack[RunOptions]) -> AsyncIterator[Run]:
        run = await self.start_run(**options)
        try:
            yield run
        finally:
            await self.end_run(run.id)

    async def start_run(self, **options: Unpack[RunOptions]) -> Run:
        return await self._call(Run, "POST", "/v1/runs", json=_run_request(options))

    async def get_run(self, run_id: str) -> RunInfo:
        return await self._call(RunInfo, "GET", _run_path(run_id))

    async def end_run(self, run_id: str) -> RunInfo:
        return await self._call(RunInfo, "DELETE", _run_path(run_id))

    async def tools(self, run_id: str) -> list[ToolInfo]:
        return await self._call(list[ToolInfo], "GET", f"{_run_path(run_id)}/tools")

    async def runs(self, state: str = "live") -> AsyncIterator[RunInfo]:
        query: dict[str, Any] = {"state": state, "limit": _PAGE}
        while True:
            page = await self._call(RunPage, "GET", "/v1/runs", params=query)
            for run in page.runs:
                yield run
            if page.next is None:
                return
            query["before"] = page.next

    async def audit(self, after: int = 0, **filters: Unpack[AuditFilters]) -> AsyncIterator[Record]:
        query = {**filters, "limit": _PAGE}
        while page := await self._call(list[Record], "GET", "/v1/audit", params={**query, "after": after}):
            for record in page:
                yield record
            after = page[-1].id

    async def events(self, after: int | None = None) -> AsyncIterator[Event]:
        with _reaching():
            async with self._http.stream(**_follow(after)) as response:
                if not response.is_success:
                    await response.aread()
                    raise _failure(response)
                async for line in response.aiter_lines():
                    if event := _event(line):
                        yield event

    async def _call[T](self, kind: type[T], method: str, path: str, **options: Any) -> T:
        with _reaching():
            return _parsed(kind, await self._http.request(method, path, **options))


def _settings(url: str | None, api_key: str | None, ca_file: str | None) -> dict[str, Any]:
    url = url or os.environ.get("KEYLEASE_URL", "")
    api_key = (api_key or os.environ.get("KEYLEASE_API_KEY", "")).strip()
    if not url.startswith(("http://", "https://")):
        raise ApiError("invalid_request", "give the control API's URL, as in http://127.0.0.1:8081")
    if not (api_key.isascii() and api_key.replace("_", "").isalnum()):
        raise ApiError(
            "unauthorized", "give an API key from `keylease api-key create`, as in $KEYLEASE_API_KEY"
        )
    trust = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if url.startswith("https"):  # loading roots is slow
            trust = ssl.create_default_context(cafile=ca_file)
    except OSError:
        raise ApiError("invalid_request", f"{ca_file} can't be read as PEM certificates") from None
    # No proxy from the environment: it would see the key.
    headers = {"Authorization": f"Bearer {api_key}"}
    return {"base_url": url, "headers": headers, "verify": trust, "timeout": 30, "trust_env": False}


def _run_request(options: RunOptions) -> dict[str, Any]:
    body = {key: dict(value) if isinstance(value, Mapping) else value for key, value in options.items()}
    return body | ({"principal": vars(options["principal"])} if "principal" in options else {})


def _run_path(run_id: str) -> str:
    return f"/v1/runs/{quote(run_id, safe='').replace('.', '%2E') or '-'}"


def _follow(after: int | None) -> dict[str, Any]:
    query = {} if after is None else {"after": after}
    return {"method": "GET", "url": "/v1/events", "params": query, "timeout": _FOLLOW_TIMEOUT}


def _event(line: str) -> Event | None:
    return Event.model_validate_json(line[5:]) if line.startswith("data:") else None


@contextlib.contextmanager
def _reaching() -> Iterator[None]:
    try:
        yield
    except httpx.HTTPError as error:
        raise ApiError(
            "unreachable", f"the service can't be reached: {error or type(error).__name__}"
        ) from None


def _parsed[T](kind: type[T], response: httpx.Response) -> T:
    with contextlib.suppress(ValueError):
        if response.is_success:
            return TypeAdapter(kind).validate_json(response.content)
    raise _failure(response)


def _failure(response: httpx.Response) -> ApiError:
    try:
        return ApiError(response.json()["error"], response.json()["message"])
    except (ValueError, KeyError, TypeError):
        return ApiError("unreachable", f"status {response.status_code}, and not from keylease's control API")
