"""PKCS#11 over a token: slots, sessions, objects and mechanisms."""
