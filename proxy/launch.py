"""`keylease run`: starts the sandbox first, and loads the proxy beside it while the command starts up."""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from keylease.config.load import load_config
from keylease.config.plugins import Plugin
from keylease.config.schema import Config, default_state_dir
from keylease.context import CallContext
from keylease.errors import ConfigError, LaunchError
from keylease.extensions import secret_sources
from keylease.grants import placeholder_env
from keylease.text import read_text
from proxy import trust
from sandbox import signals
from sandbox.spec import Sandbox, Spec

# A shorter secret would turn up in arguments by chance.
_MIN_SECRET = 8


@dataclass(frozen=True, kw_only=True)
class Launch:
    config: Config
    config_path: Path
    context: CallContext
    # A declared plugin with the command line's additions, or one made up from the command line alone.
    plugin: Plugin
    is_mcp: bool = False
    log_level: str = "warning"


def run(launch: Launch) -> int:
    """The command's exit status. Call once, from the main thread, before any other thread exists."""
    spec = _spec(launch)
    pipes = None
    if launch.is_mcp:
        (their_input, to_server), (from_server, their_output) = os.pipe(), os.pipe()
        spec, pipes = replace(spec, stdio={0: their_input, 1: their_output}), (to_server, from_server)
    signals.hold()
    sandbox = _start(spec, launch.plugin)
    try:
        for path in set(sandbox.covered) & {path.resolve() for path in _secret_files(launch.config)}:
            warning = "would come into view if it were replaced during the run; keep it out of shared folders"
            print(f"keylease: warning: {path} {warning}", file=sys.stderr)
        for descriptor in spec.stdio.values():
            os.close(descriptor)
        proxy = _ProxyThread(launch, sandbox.sockets, pipes)
        proxy.start()
        status = signals.wait(sandbox, until=lambda: proxy.failure is not None)
    finally:
        sandbox.close()
    proxy.finish()
    assert status is not None
    return status


def hidden_paths(config: Config, config_path: Path) -> tuple[Path, ...]:
    paths = [config_path.absolute(), config.state_dir, *_secret_files(config)]
    paths += [default_state_dir()] if os.path.exists(default_state_dir()) else []
    # What a run with no -c would use is as secret as this run's own.
    for usual in map(Path, ("proxy.yaml", os.environ.get("KEYLEASE_CONFIG", ""))):
        if os.path.isfile(usual) and usual.resolve() != config_path.resolve():
            paths.append(usual.absolute())
            with contextlib.suppress(ConfigError):
                paths += _secret_files(load_config(usual))
    return tuple(dict.fromkeys(paths))


def _secret_files(config: Config) -> list[Path]:
    return [path for source in secret_sources(config) for path in source.files()]


def _spec(launch: Launch) -> Spec:
    config, plugin = launch.config, launch.plugin
    placeholders = placeholder_env(config, launch.context)
    _check_no_secret_is_passed(config, plugin.command, plugin.env, placeholders)
    bundle = trust.sandbox_bundle(config)
    return Spec(
        command=plugin.command,
        env={**plugin.env, **placeholders},
        workdir=plugin.workdir,
        read=plugin.read,
        write=plugin.write,
        hidden=hidden_paths(config, launch.config_path),
        ports=frozenset({80, 443, *config.hosts.ports()}),
        ca_bundle=bundle,
        java_truststore=trust.java_truststore(config, bundle),
        unix_sockets=plugin.unix_sockets,
    )


def _check_no_secret_is_passed(
    config: Config, command: Iterable[str], env: Mapping[str, str], placeholders: Mapping[str, str]
) -> None:
    if taken := env.keys() & placeholders.keys():
        raise LaunchError(f"{min(taken)} holds a provider's placeholder, and can't be set")
    passed = "\0".join([*command, *env.values()])
    held = {
        f"${name}": os.environ.get(name, "") for each in secret_sources(config) for name in each.variables()
    }
    for path in filter(os.path.isfile, _secret_files(config)):
        with contextlib.suppress(ValueError):
            held[str(path)] = read_text(path, 64 * 1024)
    for name, value in held.items():
        if len(value.strip()) >= _MIN_SECRET and value.strip() in passed:
            raise LaunchError(
                f"the command or its environment holds the real value of {name}. Your shell probably "
                "expanded it: use sh -c '...' with single quotes, so that the sandbox's placeholder is used"
            )


def _start(spec: Spec, plugin: Plugin) -> Sandbox:
    if plugin.image:
        from sandbox.containers import ContainerSandbox

        return ContainerSandbox(spec, plugin.image, plugin.container)
    from sandbox.bubblewrap import Bubblewrap

    return Bubblewrap(spec)


class _ProxyThread(threading.Thread):
    def __init__(self, launch: Launch, sockets: list[socket.socket], pipes: tuple[int, int] | None) -> None:
        super().__init__(name="proxy", daemon=True)
        self._launch, self._sockets, self._pipes = launch, sockets, pipes
        self._stop_signal, self._stop_trigger = socket.socketpair()
        # Taken by whichever comes first: the proxy having loaded, or the command having ended.
        self._first = threading.Lock()
        self.failure: BaseException | None = None

    def run(self) -> None:
        try:
            from proxy.engine.server import run_loop

            if self._pipes or self._first.acquire(blocking=False):
                run_loop(self._serve())
        except BaseException as error:
            self.failure = error
            os.kill(os.getpid(), signal.SIGCHLD)  # wakes the main thread

    def finish(self) -> None:
        """Ends the run. A command that was done before the proxy loaded is not kept waiting for it."""
        if self._pipes or not self._first.acquire(blocking=False):
            self._stop_trigger.close()
            self.join()
        if self.failure:
            raise self.failure

    async def _serve(self) -> None:
        import asyncio

        from proxy import logs
        from proxy.engine.server import Engine

        launch = self._launch
        logs.configure(launch.log_level)
        async with Engine.open(launch.config) as engine:
            await engine.capture(self._sockets, await engine.runs.start(launch.context))
            try:
                if self._pipes:
                    from proxy.mcp_stdio import relay

                    await relay(engine.services, launch.context, launch.plugin, *self._pipes)
                self._stop_signal.setblocking(False)
                await asyncio.get_running_loop().sock_recv(self._stop_signal, 1)
            finally:
                await engine.end_run(launch.context)
