"""Alembic migrations. Each file stays as it was released."""
