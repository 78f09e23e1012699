"""One card as a set of credentials: discovery, login and recovery."""
