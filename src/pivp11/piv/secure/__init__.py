"""Secure messaging and the virtual contact interface (SP 800-73-4 part 2, section 4)."""
