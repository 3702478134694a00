"""Turns a failed check into one line that says where the fault is."""

from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from sionna_qadc.sweep.experiment.schema.fields import Mistake
from sionna_qadc.sweep.experiment.toml_text import Key, brief

_PLAIN = {
    "model_type": "must be a table",
    "list_type": "must be a list",
    "int_from_float": "must be a whole number",
    "int_parsing": "must be a whole number",
    "int_type": "must be a whole number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "greater_than": "must be above {gt}",
    "greater_than_equal": "must be at least {ge}",
    "less_than": "must be below {lt}",
    "less_than_equal": "must be at most {le}",
    "too_short": "must have at least {min_length} values",
    "too_long": "must have at most {max_length} values",
}


def explain(error: ValidationError) -> tuple[Key, str]:
    """The key and the cause of the first fault."""
    first: Any = error.errors()[0]
    key, context = first["loc"], first.get("ctx", {})
    if cause := context.get("error"):
        return (*key, *(cause.key if isinstance(cause, Mistake) else ())), brief(str(cause))
    if first["type"] == "missing":
        return key, "is missing."
    plain = _PLAIN.get(first["type"])
    text = plain.format(**context) if plain else first["msg"].replace("Input should", "must")
    huge = isinstance(first["input"], int) and first["input"].bit_length() > 1000
    shown = "a huge number" if huge else repr(first["input"])
    return key, f"{text}; got {shown if len(shown) <= 60 else shown[:57] + '...'}."


def as_written(key: Key, data: Any) -> Key:
    """``key`` without the index into a list that the file gave as a single value."""
    written = []
    for part in key:
        if isinstance(part, int) and not isinstance(data, list):
            continue
        written.append(part)
        if isinstance(part, int):
            data = data[part] if part < len(data) else None
        else:
            data = data.get(part) if isinstance(data, dict) else None
    return tuple(written)


def dotted(key: Sequence[str | int]) -> str:
    """Lists are counted from 1, as a reader would."""
    return "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in key).lstrip(".")
