"""One entry of a file, which is listed before it is read."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAX_VALUES = 2**24
NUMBERS, CELL = "numbers", "MATLAB cell"


class Variable(NamedTuple):
    """``read`` gives an array of numbers, or for a cell array the list of its entries."""

    shape: tuple[int, ...]
    content: str
    read: Callable[[], Any] | None = None
    from_matlab: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def numeric(self) -> bool:
        return self.content == NUMBERS

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=1)

    def __str__(self) -> str:
        return f"{' x '.join(map(str, self.shape)) or '1'} {self.content}"


def held(values: np.ndarray, from_matlab: bool = False) -> Variable:
    """A variable of numbers that are already in memory."""
    return Variable(values.shape, NUMBERS, lambda: values, from_matlab)


def content_of(dtype: np.dtype) -> str:
    """What an array of this type holds, in words."""
    if dtype.hasobject:
        return "Python objects (pickled, so never loaded)"
    return NUMBERS if dtype.kind in "iufc" else f"values of type {dtype}"


def check_size(what: str, size: int) -> None:
    """Refuses more values than a channel may have."""
    if size > MAX_VALUES:
        raise ValueError(
            f"{what} has {size:,} values, above the limit of {MAX_VALUES:,}. Save fewer frames."
        )


@contextlib.contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turns the dozen types that parsers raise for a damaged file into one message."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{path} is damaged, or is not a .mat, .npz, .npy, HDF5 or text file: {error}"
        ) from error
