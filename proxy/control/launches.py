"""What the control API does with runs, apart from HTTP."""

import base64
import contextlib
import functools
from collections.abc import Iterator

from keylease.api import Run, RunRequest, ToolInfo
from keylease.config.providers import McpServer
from keylease.config.schema import Config
from keylease.context import CallContext, Principal, sign_context
from keylease.errors import ApiError, Refusal
from keylease.grants import Grant, new_context, placeholder_env
from keylease.policy.destinations import check_principal
from keylease.policy.pins import pins_for
from keylease.policy.tool_calls import visible_schema
from proxy import trust
from proxy.certificates import java_truststore
from proxy.engine.server import Engine
from proxy.store import runs
from proxy.store.api_keys import ApiKey

_PROXY_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy")


async def start(engine: Engine, key: ApiKey, request: RunRequest, proxy_url: str) -> Run:
    config = engine.services.config
    plugin = config.plugins.get(request.plugin or "")
    if lacking := key.rights.lacks(request, [*request.providers, *(config.needs(plugin) if plugin else ())]):
        raise ApiError("forbidden", f"this API key may not {lacking}")
    given = request.model_dump(include=set(Grant.__annotations__))
    given["providers"] = tuple(request.providers)
    principal = Principal(**request.principal.model_dump()) if request.principal else None
    context = new_context(
        config,
        Grant(**given),
        principal or Principal("workload", key.rights.name),
        request.ttl,
        request.tenant,
    )
    info = await engine.store.database.run(lambda connection: runs.start(connection, context, key.id))

    token = sign_context(context, engine.store.keys.context_key)
    placeholders = placeholder_env(config, context)
    proxying = dict.fromkeys(_PROXY_VARIABLES, proxy_url.replace("://", f"://run:{token}@"))
    proxying |= {
        "NO_PROXY": "localhost,127.0.0.1",
        "no_proxy": "localhost,127.0.0.1",
        "NODE_USE_ENV_PROXY": "1",
    }
    bundle = trust.sandbox_bundle(config, engine.authority.certificates_pem)
    return Run(
        **dict(info),
        context=token,
        env={**(plugin.env if plugin else {}), **placeholders, **proxying},
        placeholders=placeholders,
        proxy_url=proxy_url,
        ports=sorted(config.ports),
        ca=bundle.decode(),
        java_truststore=_truststore(bundle),
    )


@functools.lru_cache(2)
def _truststore(bundle: bytes) -> str:
    return base64.b64encode(java_truststore(bundle)).decode()


def tools(config: Config, context: CallContext) -> Iterator[ToolInfo]:
    """Those of the run's plugins and remote servers that it can call."""
    mission = config.missions.get(context.mission or "")
    plugins = [context.plugin] if context.plugin else mission.plugins if mission else []
    servers: list[tuple[dict[str, str], McpServer | None]] = [
        ({"plugin": n}, config.plugins.get(n)) for n in plugins
    ]
    servers += [
        ({"provider": n}, config.providers[n].mcp) for n in context.providers if n in config.providers
    ]
    for owner, server in servers:
        for name, tool in (server.tools if server else {}).items():
            with contextlib.suppress(Refusal, ValueError):
                check_principal("tool", tool.accepts, context)
                pins = pins_for(tool.bind, context.constraints)
                schema = tool.input_schema and visible_schema(tool.input_schema, pins)
                yield ToolInfo(name=name, description=tool.description, input_schema=schema, **owner)
