"""The pivp11 command."""
