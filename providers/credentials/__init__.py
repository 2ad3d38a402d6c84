"""The built-in credential types."""
