"""The built-in secret sources."""
