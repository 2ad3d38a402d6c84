"""The schema of proxy.yaml, and its loader."""
