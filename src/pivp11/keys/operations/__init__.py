"""Signing, decryption and key agreement: the host's half of each, and keys in memory."""
