"""The commands and objects of SP 800-73."""
