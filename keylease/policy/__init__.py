"""Pure decisions: no I/O and no mitmproxy. Each either returns a value or raises a Refusal."""
