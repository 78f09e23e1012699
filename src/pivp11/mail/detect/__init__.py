"""What some data is, and whether ciphertext is in it, however it is packed."""
