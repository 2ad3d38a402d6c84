"""The request path. Start at pipeline.py."""
