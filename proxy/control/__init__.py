"""The control API. Start at routes.py."""
