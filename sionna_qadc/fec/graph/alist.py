"""MacKay's alist format, a text file of whole numbers.

It holds the numbers of bits and of checks, the largest weight of a column and of a row, the weight
of each column and of each row, then the checks of each bit and the bits of each check. Positions
count from 1, and zeros may pad a list to the largest weight.
"""

import codecs
import os
import re
from pathlib import Path

import numpy as np
from scipy import sparse

MOST_BITS = 2**20
MOST_ONES = 2**22
_MOST_BYTES = 2**26
_COMMENT = re.compile(r"[#%].*")
_STRAY = re.compile(r"[^\s0-9]|[0-9]{10}")


def read_alist(file: str | os.PathLike[str]) -> sparse.csr_matrix:
    """The parity-check matrix in ``file``."""
    path = Path(file).expanduser()
    try:
        with path.open("rb") as stream:
            data = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise type(error)(f"Cannot read the alist file {path}: {error.strerror}.") from error
    try:
        if len(data) > _MOST_BYTES:
            raise ValueError(f"it is larger than the limit of {_MOST_BYTES >> 20} MiB")
        return _matrix(_numbers(data))
    except ValueError as error:
        raise ValueError(f"{path} is not a usable alist file: {error}.") from error


def _numbers(data: bytes) -> np.ndarray:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace").rstrip("\x1a")
    text = _COMMENT.sub("", text.replace("\r\n", "\n").replace("\r", "\n"))
    if stray := _STRAY.search(text):
        line = text.count("\n", 0, stray.start()) + 1
        word = text[stray.start() : stray.start() + 20].split()[0]
        raise ValueError(f"line {line} has {word!r} where a count or a position belongs")
    return np.fromstring(re.sub(r"[^\S \n]", " ", text).strip(), np.int64, sep=" ")


def _matrix(numbers: np.ndarray) -> sparse.csr_matrix:
    if numbers.size < 4:
        raise ValueError("it ends before its sizes and largest weights")
    n, m = numbers[:2].tolist()
    if not 0 < min(n, m) <= max(n, m) <= MOST_BITS:
        raise ValueError(f"its sizes must be from 1 to {MOST_BITS:,}, and are {n} and {m}")
    column_weights, row_weights, lists = np.split(numbers[4:], [n, n + m])
    if row_weights.size < m:
        raise ValueError(f"it ends within the weights of its {n} columns and {m} rows")
    ones = int(column_weights.sum())
    if ones != row_weights.sum():
        raise ValueError(f"its columns' weights add up to {ones}, its rows' to {row_weights.sum()}")
    if ones > MOST_ONES:
        raise ValueError(f"it has {ones:,} ones, and the limit is {MOST_ONES:,}")
    positions = lists[lists > 0] - 1
    if positions.size not in (
        ones,
        2 * ones,
    ):  # some files omit the rows' lists
        raise ValueError(
            f"its weights call for {2 * ones} positions from 1 up, and it has {positions.size}"
        )
    matrix = _from_lists(column_weights, positions[:ones], m, "column").T.tocsr()
    if positions.size > ones:
        rows, _ = (_from_lists(row_weights, positions[ones:], n, "row") != matrix).nonzero()
        if rows.size:
            raise ValueError(f"the list of row {rows[0] + 1} disagrees with those of the columns")
    return matrix


def _from_lists(
    weights: np.ndarray, positions: np.ndarray, size: int, name: str
) -> sparse.csr_matrix:
    owners = np.repeat(np.arange(weights.size), weights)
    if (beyond := np.flatnonzero(positions >= size)).size:
        owner, position = owners[beyond[0]] + 1, positions[beyond[0]] + 1
        raise ValueError(f"{name} {owner} lists position {position} of only {size}")
    lists = sparse.csr_matrix((np.ones(owners.size), (owners, positions)), (weights.size, size))
    if (twice := np.flatnonzero(np.diff(lists.indptr) != weights)).size:
        raise ValueError(f"{name} {twice[0] + 1} lists a position twice")
    return lists.astype(np.uint8)
