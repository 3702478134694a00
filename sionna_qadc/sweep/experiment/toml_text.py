"""Parses TOML with helpful errors, and finds the line of a key. All of it takes linear time."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sionna_qadc.sweep.errors import SweepError

Key = tuple[str | int, ...]
_MAX_PARTS = 16  # of a dotted key; tomllib is quadratic in them
_MAX_WHOLE = 10**30
# A string or a comment. An unclosed string runs to its end, so that no match is ever given up.
_QUOTED = re.compile(
    r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]|\\[^\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)


def _skeleton(text: str) -> list[str]:
    """The lines without comments, and with only the word characters of strings."""

    def strip(match: re.Match[str]) -> str:
        return "" if match[0][0] == "#" else re.sub(r"[^\w\n-]", "", match[0])

    return _QUOTED.sub(strip, text).split("\n")


def _check_keys(path: Path, text: str) -> None:
    for number, line in enumerate(_skeleton(text), 1):
        if any(run.count(".") >= _MAX_PARTS for run in re.split(r"[=,\[\]{}]", line)):
            raise SweepError(
                f"{path}, line {number}: a dotted name may have at most {_MAX_PARTS} parts."
            )


def parse(path: Path, text: str) -> dict[str, Any]:
    _check_keys(path, text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise SweepError(f"{path} is nested too deeply to be an experiment.") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = ""
        if strange := re.search("[\u2018\u2019\u201c\u201d\u2212\u2013\u00a0]", line):
            hint = f" Replace the typographic character {strange[0]!a} with a plain one."
        elif "\\" in line:
            hint = " Put a path with backslashes in 'single quotes'."
        elif re.search(r"=\s*([A-Za-z]|[\d.]+[ -]?[A-DF-Za-df-z])", line):
            hint = ' Text needs "quotes", and true and false are in lower case.'
        shown = f" in `{line}`" if line else ""
        raise SweepError(f"{path} is not valid TOML: {brief(str(error))}{shown}.{hint}") from None
    except ValueError:  # Python's limit on the digits of an integer
        raise SweepError(f"{path} holds a number of thousands of digits.") from None


def brief(message: str, limit: int = 600) -> str:
    """``message`` without the middle of whatever long text it quotes."""
    half = limit // 2
    return message if len(message) <= limit else f"{message[:half]}...{message[-half:]}"


def huge_number(data: Any) -> Key | None:
    """The key of an integer that no setting could take, and that may not fit a float."""
    pending: list[tuple[Key, Any]] = [((), data)]
    for key, value in pending:
        if isinstance(value, int) and abs(value) >= _MAX_WHOLE:
            return key
        if isinstance(value, dict | list) and len(key) < _MAX_PARTS:
            items = value.items() if isinstance(value, dict) else enumerate(value)
            pending += [((*key, name), item) for name, item in items]
    return None


def _parts(dotted: str) -> Key:
    return tuple(part.strip() for part in dotted.split("."))


def _lines(text: str) -> dict[Key, int]:
    """The line of each table and key; ``tomllib`` keeps none."""
    lines: dict[Key, int] = {}
    counts: dict[str | int, int] = {}
    table: Key = ()
    depth = 0  # of the lists that are open
    for number, line in enumerate(map(str.strip, _skeleton(text)), 1):
        key: Key = ()
        if not depth and line.startswith("["):
            top, *rest = _parts(line.strip("[]"))
            if line.startswith("[[") and not rest:
                counts[top] = counts.get(top, -1) + 1
            table = key = (top, *([counts[top]] if top in counts else []), *rest)
        elif not depth and "=" in line:
            key = table + _parts(line.partition("=")[0])
        depth += line.count("[") - line.count("]")
        for end in range(1, len(key) + 1):
            lines.setdefault(key[:end], number)
    return lines


def line_of(key: Key, text: str) -> int | None:
    """The line of ``key``, or of the nearest table around it."""
    lines = _lines(text)
    return next((lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in lines), None)
