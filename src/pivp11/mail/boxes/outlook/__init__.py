"""Outlook's formats (.pst, .ost, .msg and winmail.dat), as MIME."""
