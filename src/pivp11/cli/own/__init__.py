"""The commands that change a token."""
