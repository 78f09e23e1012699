"""Secure messaging (SP 800-73-4 part 2, section 4), and GlobalPlatform's secure channels."""
