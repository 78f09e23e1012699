"""Runs the benchmarks of speed. With --write, their tables replace those in the manual."""

import re
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs/performance.md"
TABLE = r"(?:\|.*\n)+"


def printed_by(script, *arguments):
    command, lines = [sys.executable, HERE / script, *arguments], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        sys.exit(f"{script} failed")
    return "".join(lines)


def write(report):
    """Each table takes the place of the first one under the same heading."""
    page = PAGE.read_text()
    for title, table in re.findall(rf"^(### .*\n)\n({TABLE})", report, re.M):
        old = re.search(rf"^{re.escape(title)}(?:[^|#\n].*\n|\n)*({TABLE})", page, re.M)
        if old is None:
            sys.exit(f"{PAGE} has no table under {title}")
        page = page[: old.start(1)] + table + page[old.end(1) :]
    PAGE.write_text(page)


if __name__ == "__main__":
    whole = printed_by("module.py") + printed_by("routes.py") + printed_by("mail.py", "card")
    if sys.argv[1:] == ["--write"]:
        write(whole)
