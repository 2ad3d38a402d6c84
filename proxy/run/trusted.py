"""What a sandbox must not be able to change, because keylease reads or runs it outside."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import keylease
from keylease.config.schema import Config
from keylease.errors import LaunchError
from keylease.extensions.base import extensions_in, located_values
from sandbox import paths


def frozen_paths(config: Config, hidden: Iterable[Path]) -> tuple[Path, ...]:
    """keylease's own code, which it is still importing when the command starts, and the config's files."""
    own = [*map(Path, (sys.prefix, sys.base_prefix, *sys.path)), Path(keylease.__file__).parents[1]]
    named = (each for at, each in located_values(config) if isinstance(each, Path) and at[0] != "plugins")
    return tuple({*own, *named} - set(hidden))


def check_nothing_can_be_planted(config: Config, secrets: Iterable[Path], write: Sequence[Path]) -> None:
    # The command could make a missing one a link to any file of the host's, for the proxy to send.
    for path in map(paths.real, secrets):
        if paths.is_inside([path], write) and not paths.exists(path):
            raise LaunchError(f"{path} does not exist, and the command could make it; keep it out of --write")
    # Not frozen but refused: there is no telling what else a program loads from the folders around it.
    for source in extensions_in(config):
        for path, role in source.programs().items():
            if paths.is_inside([paths.real(path), *paths.links_to(path)], write):
                raise LaunchError(f"{path} is {role}, which runs outside the sandbox; keep it out of --write")
