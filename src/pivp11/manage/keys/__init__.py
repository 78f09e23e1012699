"""Keys, certificates and data objects."""
