"""Public keys, certificates, and the host's half of each private-key operation."""
