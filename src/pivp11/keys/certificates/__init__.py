"""X.509 certificates, and the chains above them."""
