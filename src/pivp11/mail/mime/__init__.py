"""MIME entities as exact bytes."""
