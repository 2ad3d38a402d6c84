"""Assembly: the engine, the store, the command line and the demo."""
