"""`keylease serve` and `keylease context`, for sandboxes that something else launches."""

from pathlib import Path
from typing import Any

import click

from proxy.cli import options


def _address(context: click.Context, option: click.Parameter, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise click.BadParameter("should be HOST:PORT, as in 127.0.0.1:8080")
    return host.strip("[]"), int(port)


@click.command()
@options.config_option
@click.option("--listen", default="127.0.0.1:8080", show_default=True, metavar="HOST:PORT", callback=_address)
@options.log_option("info")
def serve(config_path: Path, listen: tuple[str, int], log_level: str) -> None:
    """Serve as an HTTP proxy. Each client presents a context from `keylease context issue`."""
    import asyncio
    import signal

    import structlog

    from proxy import logs
    from proxy.engine.server import Engine, run_loop

    config = options.load(config_path)

    async def main() -> None:
        logs.configure(log_level)
        stopped = asyncio.Event()
        for each in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(each, stopped.set)
        async with Engine.open(config) as engine:
            try:
                port = await engine.listen(*listen)
            except OSError as error:
                raise click.ClickException(
                    f"can't listen on {listen[0]}:{listen[1]}: {error.strerror}"
                ) from None
            structlog.get_logger().info("listening", host=listen[0], port=port)
            await stopped.wait()

    run_loop(main())


@click.group()
def context() -> None:
    """Signed contexts, for a sidecar."""


@context.command()
@options.config_option
@options.json_option
@options.grant_options
@options.ttl_option(3600)
def issue(config_path: Path, as_json: bool, ttl: int, **grant: Any) -> None:
    """Start a run and print its signed context. With --json, also its id and placeholders."""
    import asyncio

    from keylease.grants import Grant, placeholder_env
    from proxy.keys import Keys
    from proxy.store.database import Database
    from proxy.store.runs import Runs

    config = options.load(config_path)
    run = options.local_context(config, Grant(**grant), ttl)
    with Database(config.state_dir) as database:
        token = asyncio.run(Runs(database, Keys(config.state_dir)).start(run))
    if as_json:
        env = placeholder_env(config, run)
        options.print_json({"run_id": run.run_id, "context": token, "expires_at": run.expires_at, "env": env})
    else:
        click.echo(token)
