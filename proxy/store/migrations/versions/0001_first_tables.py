"""Keys, runs, events and the audit trail."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    heads = op.create_table(
        "heads",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("last_id", sa.BigInteger, nullable=False),
        sa.Column("link", sa.Text, nullable=False),
        sa.Column("mac", sa.Text),
    )
    op.bulk_insert(
        heads, [{"name": n, "last_id": 0, "link": ""} for n in ("audit", "pruned", "events", "sealed")]
    )
    op.create_table(
        "sealed",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("ciphertext", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "api_keys",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("rights", sa.JSON, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("revoked_at", sa.Double),
    )
    op.create_table(
        "runs",
        sa.Column("run_id", sa.Text, primary_key=True),
        sa.Column("position", sa.BigInteger, nullable=False, index=True),
        sa.Column("launcher", sa.Text, index=True),
        sa.Column("context", sa.JSON, nullable=False),
        sa.Column("started_at", sa.Double, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False, index=True),
        sa.Column("ended_at", sa.Double),
    )
    row_id = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "events",
        sa.Column("id", row_id, primary_key=True, autoincrement=False),
        sa.Column("time", sa.Double, nullable=False),
        sa.Column("type", sa.Text, nullable=False),
        sa.Column("run_id", sa.Text),
        sa.Column("launcher", sa.Text),
        sa.Column("data", sa.JSON, nullable=False),
    )
    texts = "run_id principal tenant mission task plugin provider method host path route tool detail error"
    op.create_table(
        "audit",
        sa.Column("id", row_id, primary_key=True, autoincrement=False),
        sa.Column("time", sa.Double, nullable=False, index=True),
        sa.Column("request_id", sa.Text, nullable=False, index=True),
        *(sa.Column(name, sa.Text) for name in texts.split()),
        sa.Column("port", sa.Integer),
        sa.Column("status", sa.Integer),
        *(sa.Column(n, sa.Text, nullable=False) for n in ("decision", "reason", "scopes", "bindings", "mac")),
        sa.Column("outcome_mac", sa.Text),
        sa.Index("ix_audit_run", "run_id", "id"),
    )
