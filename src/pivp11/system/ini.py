"""INI files, from their bytes."""

import configparser

from pivp11.system import text


def values(data: bytes, key: str) -> list[str]:
    """That key's value in each section that has it. Raises ValueError."""
    parser = configparser.RawConfigParser(strict=False)
    try:
        parser.read_string(text.decode(data))
    except configparser.Error as problem:
        raise ValueError(problem) from None
    return [section[key] for section in parser.values() if key in section]
