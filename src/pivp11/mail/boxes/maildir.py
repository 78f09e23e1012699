"""The sizes in the name of a Maildir's file. Dovecot refuses a message whose size is wrong."""

import re

from pivp11.mail.buffers import Buffer, Rope, with_line_ends

_SIZE = re.compile(r",([SW])=\d+(?=[,:;!]|$)")


def renamed(name: str, message: Buffer | Rope) -> str:
    def true(found: re.Match[str]) -> str:
        chunks = Rope(message) if found[1] == "S" else with_line_ends(message, b"\r\n")
        return f",{found[1]}={sum(map(len, chunks))}"

    return _SIZE.sub(true, name)
