"""The tables as they are now. migrations/ says how they got there, and a test compares the two."""

from sqlalchemy import JSON, BigInteger, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text

# The newest migration. A store that is already there opens without Alembic being imported.
REVISION = "0001"

metadata = MetaData()

# The end of each log. Writers queue on its row, so ids have no gaps and commit in order.
heads = Table(
    "heads",
    metadata,
    Column("name", Text, primary_key=True),
    Column("last_id", BigInteger, nullable=False),
    Column("link", Text, nullable=False),
    Column("mac", Text),
)

sealed = Table(
    "sealed",
    metadata,
    Column("name", Text, primary_key=True),
    Column("ciphertext", LargeBinary, nullable=False),
)

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", Text, primary_key=True),
    Column("rights", JSON, nullable=False),
    Column("digest", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("revoked_at", Double),
)

runs = Table(
    "runs",
    metadata,
    Column("run_id", Text, primary_key=True),
    # The id of its `run.started` event.
    Column("position", BigInteger, nullable=False, index=True),
    Column("launcher", Text, index=True),
    Column("context", JSON, nullable=False),
    Column("started_at", Double, nullable=False),
    Column("expires_at", BigInteger, nullable=False, index=True),
    Column("ended_at", Double),
)

_ID = BigInteger().with_variant(Integer, "sqlite")

events = Table(
    "events",
    metadata,
    Column("id", _ID, primary_key=True, autoincrement=False),
    Column("time", Double, nullable=False),
    Column("type", Text, nullable=False),
    Column("run_id", Text),
    Column("launcher", Text),
    Column("data", JSON, nullable=False),
)

audit = Table(
    "audit",
    metadata,
    Column("id", _ID, primary_key=True, autoincrement=False),
    Column("time", Double, nullable=False, index=True),
    Column("request_id", Text, nullable=False, index=True),
    *(
        Column(name, Text)
        for name in ("run_id", "principal", "tenant", "mission", "task", "plugin", "provider")
    ),
    *(Column(name, Text) for name in ("method", "host", "path", "route", "tool", "detail", "error")),
    Column("port", Integer),
    Column("status", Integer),
    # `scopes` and `bindings` are JSON, kept as the very text that was signed.
    *(Column(name, Text, nullable=False) for name in ("decision", "reason", "scopes", "bindings", "mac")),
    Column("outcome_mac", Text),
    Index("ix_audit_run", "run_id", "id"),
)
