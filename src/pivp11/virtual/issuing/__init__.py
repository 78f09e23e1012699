"""Fills a new virtual card with keys, certificates and containers."""
