"""Changing a card, and the store of its off-card certificates."""
