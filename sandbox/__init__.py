"""Isolation: a command with no network but the sockets that the proxy serves."""
