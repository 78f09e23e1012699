"""The commands for using a card."""
