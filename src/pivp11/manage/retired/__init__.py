"""Retired keys: adding them, rotating into them, and their Key History."""
