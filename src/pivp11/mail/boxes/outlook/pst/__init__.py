"""Outlook's .pst and .ost files (MS-PST)."""
