"""The tables as they are now. migrations/ says how they got there, and a test compares the two."""

from sqlalchemy import JSON, BigInteger, Column, Double, Integer, MetaData, Table, Text

# The newest migration. A store that is already there opens without Alembic being imported.
REVISION = "0001"

metadata = MetaData()

runs = Table(
    "runs",
    metadata,
    Column("run_id", Text, primary_key=True),
    Column("context", JSON, nullable=False),
    Column("started_at", Double, nullable=False),
    Column("expires_at", BigInteger, nullable=False),
    Column("ended_at", Double),
)

audit = Table(
    "audit",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("time", Double, nullable=False, index=True),
    Column("request_id", Text, nullable=False, index=True, unique=True),
    Column("run_id", Text, index=True),
    *(Column(name, Text) for name in ("principal", "tenant", "mission", "task", "plugin", "provider")),
    *(Column(name, Text) for name in ("method", "host", "path", "route", "tool", "detail", "error")),
    Column("port", Integer),
    Column("decision", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("scopes", JSON, nullable=False),
    Column("bindings", JSON, nullable=False),
    Column("status", Integer),
)
