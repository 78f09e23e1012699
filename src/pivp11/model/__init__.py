"""What PIV and the CAC share: credentials, containers, and their parsers."""
