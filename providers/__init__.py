"""Where trust comes from: credentials, secrets, and the connections that carry them."""
