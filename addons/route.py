"""Route and bindings: runs the pure policy without stalling other requests."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from addons.limits import Usage
from keylease.config.schema import Config
from keylease.policy import bindings
from keylease.policy.pins import Pin
from keylease.policy.request import Request
from keylease.policy.routes import Match

_SMALL_BODY = 32 * 1024
# Few, since each parse holds many times its body in memory, and more would only contend for the GIL.
_PARSERS = ThreadPoolExecutor(2, "parse")


async def enforce(config: Config, match: Match, request: Request, pins: list[Pin], usage: Usage) -> None:
    await parse(config, request, usage, lambda: bindings.enforce(match, request, pins, config.limits))


async def parse(config: Config, request: Request, usage: Usage, work: Callable[[], None]) -> None:
    """Does work on the body: at once if it is small, else in a thread."""
    if len(request.body or b"") <= _SMALL_BODY and not request.values("Content-Encoding"):
        work()
        return
    async with usage.parsing:
        await asyncio.get_running_loop().run_in_executor(_PARSERS, work)
    usage.check_memory(config.limits)  # it may have come compressed
