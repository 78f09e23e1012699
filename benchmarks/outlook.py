"""`pivp11 decrypt` beside readpst, as Markdown. It needs 5 GB in $TMPDIR, and an idle machine."""

import os
import shutil
import sys
import threading
import time
from pathlib import Path
from random import Random

from harness import heading, private_pcscd, row, timed

from support.mail import encrypt, key_file, letter, peak_mebibytes
from support.outlook import attachment, note, smime
from support.pst import Writer
from support.tools import run

COUNTS = 10_000, 100_000, 1_000_000
MOST_FOR_READPST = 100_000
LARGE = 2 * 10**9


def small(count):
    """Half in one folder, and the rest in ten."""

    def notes(share):
        return (note(f"Note {n}", TEXT=f"Hello {n}") for n in range(count // share))

    return [("Inbox", notes(2)), *((f"Year {n}", notes(20)) for n in range(10))]


def mixed(size):
    """One message in five has a file of up to 1 MB, and one in twenty is encrypted."""
    random, text = Random(1), "The minutes of the meeting follow.\r\n" * 100
    sealed = encrypt(key_file(), "-outform", "DER", content=letter(1) + text.encode())
    for number in range(size // 111_000):
        files = [attachment("a.pdf", random.randbytes(random.randrange(10**6)))] * (number % 5 == 0)
        plain = note(f"Note {number}", *files, TEXT=text, HTML=f"<p>{text}</p>".encode())
        yield smime("Secret", sealed) if number % 20 == 1 else plain


def ours():
    """Seconds to the first message and in all, and the peak of memory."""
    started, first = time.monotonic(), []

    def watch():
        while not (first or os.path.exists("out/.pivp11-resume")):
            time.sleep(0.01)
        first.append(time.monotonic() - started)

    threading.Thread(target=watch, daemon=True).start()
    peak = peak_mebibytes("in.pst", "-o", "out", "--key", key_file())
    return first[0], time.monotonic() - started, peak


def compare(name, content, with_readpst=True):
    with open("in.pst", "wb") as file:
        Writer(file, method=1).fill(content).close()
    first, seconds, peak = ours()
    shutil.rmtree("out")
    cells = "", ""
    if with_readpst:
        os.mkdir("out")
        theirs = timed(lambda: run("readpst", "-q", "-o", "out", "in.pst", timeout=3000))
        cells = f"{theirs:.1f} s", f"{seconds / theirs:.2f}"
        shutil.rmtree("out")
    size = f"{Path('in.pst').stat().st_size / 1e6:,.0f} MB"
    row(name, size, f"{first:.2f} s", f"{seconds:.1f} s", f"{peak:.0f} MiB", *cells)


if __name__ == "__main__":
    columns = "Size", "First message", "In all", "Largest process", "readpst", "Ours against it"
    heading("A `.pst`, beside readpst", "Items", *columns)
    with private_pcscd():
        for count in map(int, sys.argv[1:] or COUNTS):
            compare(f"{count:,} small", small(count), count <= MOST_FOR_READPST)
        if not sys.argv[1:]:
            compare("Mixed", [("Inbox", mixed(LARGE))])
