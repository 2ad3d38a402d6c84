"""The event loop that everything runs on."""

import asyncio
import resource
from collections.abc import Coroutine
from typing import Any


def run_loop[T](main: Coroutine[Any, Any, T]) -> T:
    """Always asyncio's own, whatever policy is installed: mitmproxy fails on uvloop."""
    return asyncio.run(main, loop_factory=asyncio.SelectorEventLoop)


def allow_many_connections() -> None:
    """The usual soft limit of 1024 descriptors is for programs that use select()."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
