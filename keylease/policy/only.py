"""`only:`, the list of parameters that a route or a tool allows."""

import re
from collections.abc import Iterable
from typing import Any

from keylease.config.routes import Guard
from keylease.errors import Refusal, shown
from keylease.policy.param_paths import EACH, ParamPath, parse_param_path


def check_names(guard: Guard, channel: str, names: Iterable[str]) -> None:
    """For a query or a form. A listed name also allows what is nested below it, as in `name[0]`."""
    if guard.only is None:
        return
    bound = {binding.param for binding in guard.bind if binding.channel == channel}
    for name in names:
        below = (
            name.startswith(ok) and re.fullmatch(r"(\[[\w$-]*\])*", name[len(ok) :]) for ok in guard.only
        )
        if name not in bound and not any(below):
            raise _not_listed(guard, name)


def check_json(guard: Guard, document: Any) -> None:
    if guard.only is not None:
        _check(guard, document, json_paths(guard), "")


def json_paths(guard: Guard) -> list[ParamPath]:
    paths = [binding.path for binding in guard.bind if binding.channel == "body"]
    for entry in guard.only or ():
        try:
            paths.append(parse_param_path(entry))
        except ValueError:
            continue  # a query or form name such as filter[status]
    return paths


def _check(guard: Guard, value: Any, allowed: list[ParamPath], where: str) -> None:
    if () in allowed:
        return
    children: Iterable[tuple[str | None, Any]] = ()
    if isinstance(value, dict):
        children = value.items()
    elif isinstance(value, list):
        children = ((EACH, item) for item in value)
    elif value is not None:
        raise _not_listed(guard, where or "the body")
    for step, child in children:
        name = f"{where}[*]" if step is EACH else f"{where}.{step}".removeprefix(".")
        below = [path[1:] for path in allowed if path[0] == step]
        if not below:
            raise _not_listed(guard, name)
        _check(guard, child, below, name)


def _not_listed(guard: Guard, name: str) -> Refusal:
    return Refusal(
        "constraint_violation",
        f"The parameter {shown(name)} is not allowed here.",
        f"Send only: {', '.join(guard.only or ()) or 'no parameters'}.",
    )
