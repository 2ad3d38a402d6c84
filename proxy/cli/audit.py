"""`keylease audit`"""

import re
import time
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keylease.text import printable
from proxy.cli import options

if TYPE_CHECKING:
    from keylease.audit import AuditRecord

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_TABLE_ROWS = 50


def _moment(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if ago := re.fullmatch(r"(\d{1,9})([smhd])", text):
        return time.time() - int(ago[1]) * _UNITS[ago[2]]
    try:
        return datetime.fromisoformat(text).timestamp()
    except ValueError:
        raise click.BadParameter("should be an age such as 15m, 2h or 7d, or an ISO 8601 time") from None


@click.command()
@options.config_option
@options.json_option
@click.option("--run", "run_id", metavar="ID")
@click.option("--request", "request_id", metavar="ID")
@click.option("--principal", metavar="KIND:NAME")
@click.option("--mission", metavar="NAME")
@click.option("--plugin", metavar="NAME")
@click.option("--provider", metavar="NAME")
@click.option("--host", metavar="HOST", callback=lambda _c, _o, host: host and host.lower())
@click.option("--decision", type=click.Choice(["allow", "deny"], case_sensitive=False))
@click.option("--reason", metavar="CODE", help="Such as constraint_violation.")
@click.option("--since", metavar="WHEN", callback=_moment, help="15m, 2h, 7d, or an ISO 8601 time.")
@click.option(
    "--limit",
    type=click.IntRange(0, 2**31),
    metavar="N",
    help="The newest N; 0 for all. Default: 50, or all with --json.",
)
def audit(
    config_path: Path, as_json: bool, since: float | None, limit: int | None, **equal: str | None
) -> None:
    """Show the audit trail, oldest first.

    \b
    keylease audit --decision deny --since 1h
    keylease audit --run run_1f0c... --json
    """
    from proxy.store.audit import search
    from proxy.store.database import Database

    wanted = {name: printable(value) for name, value in equal.items() if value is not None}
    with Database(options.load(config_path).state_dir) as database:
        if as_json:
            for record in search(database, wanted, since, limit):
                stamp = datetime.fromtimestamp(record.time, UTC).isoformat(timespec="milliseconds")
                options.print_json({**asdict(record), "time": stamp})
        else:
            records = list(search(database, wanted, since, _TABLE_ROWS if limit is None else limit))
            click.echo("\n".join(table(records)) if records else "No records.", err=not records)


def table(records: Iterable["AuditRecord"]) -> list[str]:
    """One line a record, and a second that explains what went wrong."""
    rows = [(("TIME", "RUN", "PRINCIPAL", "DECISION", "REQUEST"), "")]
    for record in records:
        port = "" if record.port in (None, 80, 443) else f":{record.port}"
        request = [record.method, f"{record.host or ''}{port}{record.path or ''}", record.tool]
        request += [f"[{binding['key']}={binding['value']}]" for binding in record.bindings]
        outcome = record.reason if record.decision == "deny" else str(record.status or "")
        when = datetime.fromtimestamp(record.time).strftime("%Y-%m-%d %H:%M:%S")
        who = (record.run_id or "-", record.principal or "-")
        row = (when, *who, f"{record.decision} {outcome}", " ".join(filter(None, request)))
        rows.append((row, record.error or record.detail or ""))
    widths = [max(len(row[column]) for row, _ in rows) for column in range(4)]
    lines = []
    for row, note in rows:
        lines += ["  ".join(map(str.ljust, row, [*widths, 0])), *([f"    {note}"] if note else [])]
    return list(map(printable, lines))
