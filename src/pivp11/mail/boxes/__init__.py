"""Mailboxes, archives and Outlook's files, cut into messages."""
