"""The text that Octave's ``save`` writes by default, whatever the file's extension."""

import re
from functools import partial

import numpy as np

from sionna_qadc.channel.reading.containers.variable import NUMBERS, Variable

_NAME = re.compile(r"^[ \t]*[#%] name: *(.*?)[ \t]*$", re.MULTILINE)
_KEY = re.compile(r"^[ \t]*[#%] ?(\w*):?(.*)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float |u?int\d+ )?(complex )?(scalar|matrix)|(double_)?range")


def is_octave(text: str) -> bool:
    """Whether ``text`` has a variable in this form."""
    return re.search(r"^[ \t]*[#%] name: .*\n\s*[#%] type: ", text[:4096], re.MULTILINE) is not None


def list_octave(text: str) -> dict[str, Variable]:
    """The variables, with the fields of single structs as ``a.b``."""
    _, *pieces = _NAME.split(text)
    variables = {}
    # The structs and cells that are still open: the prefix of each, and its entries to come.
    open_ones: list[list] = []
    for name, block in zip(pieces[::2], pieces[1::2], strict=True):
        while open_ones and open_ones[-1][1] == 0:
            open_ones.pop()
        prefix = open_ones[-1][0] if open_ones else ""
        if open_ones:
            open_ones[-1][1] -= 1
        keys = {key: value.strip() for key, value in _KEY.findall(block)}
        kind, body = keys.get("type", "").removeprefix("global "), _KEY.sub("", block).split()
        rank = int(keys.get("ndims", 0))
        shape = tuple(map(int, body[:rank] or [keys.get("rows", 1), keys.get("columns", 1)]))
        if kind in ("scalar struct", "struct", "cell"):
            count = int(np.prod(shape)) if kind == "cell" else int(keys["length"])
            listed = prefix is not None and kind == "scalar struct"
            open_ones.append([f"{prefix}{name}." if listed else None, count])
        if prefix is None or kind == "scalar struct":
            continue
        if not _NUMERIC.fullmatch(kind):
            variables[prefix + name] = Variable(shape, f"Octave {kind}")
        elif kind.endswith("range"):
            first, last, step = map(float, body[:3])
            shape = (1, max(int((last - first) / step + 1e-9) + 1, 0))
            read = partial(_range, first, step, shape[1])
            variables[prefix + name] = Variable(shape, NUMBERS, read, True)
        else:
            read = partial(_numbers, body[rank:], shape, "F" if rank else "C")
            variables[prefix + name] = Variable(shape, NUMBERS, read, True)
    return variables


def _range(first: float, step: float, count: int) -> np.ndarray:
    return first + step * np.arange(count)[None]


def _numbers(words: list[str], shape: tuple[int, ...], order: str) -> np.ndarray:
    text = " ".join(words)
    values = np.array(re.sub(r"[(),]", " ", re.sub(r"\bNA\b", "nan", text)).split(), float)
    return (values.view(complex) if "(" in text else values).reshape(shape, order=order)  # type: ignore[call-overload]
