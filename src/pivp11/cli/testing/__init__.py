"""The commands for trying things without a card."""
