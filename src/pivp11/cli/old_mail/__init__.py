"""The commands for old mail and retired keys."""
