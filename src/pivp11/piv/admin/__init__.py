"""The administration key, where a token keeps it, and the commands that need it."""
