"""Outlook's formats (.pst, .ost, .olm, .msg and winmail.dat), as MIME."""
