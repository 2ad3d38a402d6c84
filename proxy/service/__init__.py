"""`keylease serve`: a supervisor that owns the listeners and the config, and workers that serve."""
