"""Opening S/MIME mail, one message or a whole archive."""
