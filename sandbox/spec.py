"""What to run, and what a running sandbox offers its launcher."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol


@dataclass(frozen=True, kw_only=True)
class Spec:
    command: tuple[str, ...]
    env: Mapping[str, str]
    workdir: Path
    read: tuple[Path, ...] = ()
    write: tuple[Path, ...] = ()
    # Out of sight even inside a shared folder.
    hidden: tuple[Path, ...] = ()
    # Read-only even inside a writable folder.
    frozen: tuple[Path, ...] = ()
    # Where to look for the programs that build the sandbox.
    helper_path: str
    ports: frozenset[int]
    ca_bundle: bytes
    java_truststore: bytes
    unix_sockets: bool = False
    # Descriptors to give the command in place of keylease's own, by number.
    stdio: Mapping[int, int] = field(default_factory=dict)


class Sandbox(Protocol):
    # Listening inside the sandbox's network namespace. They queue connections until they are served.
    sockets: list[socket.socket]
    # Hidden files that would come into view if the host replaced them.
    covered: list[Path]

    def poll(self) -> int | None:
        """The command's exit status as a shell reports it, or None while it runs."""

    def deliver(self, signal_number: int, *, from_terminal: bool) -> None:
        """Passes on a signal that keylease received."""

    def close(self) -> None:
        """Kills whatever still runs, and removes whatever was made."""
