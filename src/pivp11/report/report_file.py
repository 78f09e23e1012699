"""The report as a value, and as a file. docs/self-test.md gives the format."""

import json
import re
import tomllib
from dataclasses import asdict, dataclass, field, fields
from typing import Any, TypeVar

from pivp11.errors import BadInput
from pivp11.system import files, text

T = TypeVar("T", "Step", "Exchange", "Report")
FORMAT, VERSION = "pivp11 self-test report", 1
PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
WRONG_RESULT = "the card's result is wrong"  # as a step's detail
_MAX_FILE, _MAX_ROWS = 1 << 20, 2000
_PREFACE = """\
# How one card answered `pivp11 selftest`. Bytes are in hex. Each <...> stands for bytes that are
# left out, and gives their number. Read it before you send it.
"""
_BYTE = "([0-9A-F]{2})"
_FORMS = {
    "atr": _BYTE + "{2,33}",
    "status": r"[0-9A-F]{4}",
    "place": r"|PIV|([0-9A-F]{2}){5,16}(/[0-9A-F]{4})?",
    "ask": rf"{_BYTE} {_BYTE}( (\.\.|{_BYTE}) {_BYTE}( {_BYTE}+| probe| derive| pin)?)?",
    "short_le": r"not tried|obeyed|ignored|cut|[0-9A-F]{4}",
    "extended": r"not tried|taken|refused",
    "pin": r"|never|once|always",
    "touch": r"|never|always|cached",
}


@dataclass
class Step:
    step: str
    result: str
    key: str = ""  # its slot
    algorithm: str = ""
    pin: str = ""
    touch: str = ""
    detail: str = ""
    ms: int = 0


@dataclass
class Exchange:
    """One whole command, and its whole reply."""

    ask: str
    status: str
    place: str = ""  # what was selected
    after_pin: bool = False
    size: int = 0
    ms: int = 0
    reply: str = ""  # an outline


@dataclass
class Report:
    atr: str
    pivp11: str = ""
    reader: str = ""
    protocol: str = ""
    block: int = 256  # the longest part of a long reply
    short_le: str = "not tried"  # asking for only the start of an object
    extended: str = "not tried"
    select_ends_login: bool = False
    secure_channel: bool = False
    steps: list[Step] = field(default_factory=list)
    answers: list[Exchange] = field(default_factory=list)


def _pairs(values: dict[str, Any]) -> list[str]:
    """These strings, numbers and truth values are the same in JSON and in TOML."""
    return [f"{name} = {json.dumps(each, ensure_ascii=False)}" for name, each in values.items()]


def dump(report: Report) -> bytes:
    values: dict[str, Any] = {"format": FORMAT, "version": VERSION} | asdict(report)
    tables = {name: values.pop(name) for name in ("steps", "answers")}
    lines = _pairs(values)
    for name, rows in tables.items():
        filled = ({k: v for k, v in row.items() if v or k == "ms"} for row in rows)
        lines += ["", f"{name} = [", *(f"  {{ {', '.join(_pairs(row))} }}," for row in filled), "]"]
    return (_PREFACE + "\n".join(lines) + "\n").encode()


def _read(kind: type[T], values: Any) -> T:
    """Fields that a later release adds are passed over."""
    if not isinstance(values, dict):
        raise ValueError("a row is not a table")
    known: dict[str, Any] = {}
    for each in (each for each in fields(kind) if each.name in values):
        value: Any = values[each.name]
        row: Any = {"steps": Step, "answers": Exchange}.get(each.name)
        expected: object = list if row else each.type
        if type(value) != expected or (row and len(value) > _MAX_ROWS):  # noqa: E721
            raise ValueError(f"{each.name} is of the wrong type, or too long")
        if each.name in _FORMS and not re.fullmatch(_FORMS[each.name], value):
            raise ValueError(f"{each.name} cannot be {value!r:.40}")
        known[each.name] = [_read(row, one) for one in value] if row else value
    try:
        return kind(**known)
    except TypeError as problem:
        raise ValueError(f"it lacks {str(problem).rpartition(': ')[2]}") from None


def parse(data: bytes, name: str) -> Report:
    try:
        values = tomllib.loads(text.decode(data))
        if values.get("format") != FORMAT or type(values.get("version")) is not int:
            raise ValueError("it has another format")
        if values["version"] > VERSION:
            raise BadInput(f"{name} was written by a newer pivp11; upgrade to open it.")
        report = _read(Report, values)
        if not (report.steps and report.answers and 0 < report.block <= 0xFFFF):
            raise ValueError("it is cut short, or a number is out of range")
        return report
    except (ValueError, RecursionError) as problem:
        raise BadInput(
            f"{name} is not a self-test report ({str(problem)[:100]}); "
            "`pivp11 selftest --report FILE` makes one."
        ) from None


def load(path: files.Location) -> Report:
    return parse(files.read(path, _MAX_FILE, pipes=True), str(path))
