"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from sionna_qadc.channel.reading.containers.variable import Variable, content_of


def list_npy(path: Path) -> dict[str, Variable]:
    """The one array, named after the file."""
    with path.open("rb") as file:
        return {path.stem: _from_header(file, partial(np.load, path, allow_pickle=False))}


def list_npz(path: Path) -> dict[str, Variable]:
    """The arrays of an archive."""

    def read(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        if {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise ValueError("it is a spreadsheet's workbook. Save the sheet as CSV.")
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    variables[name.removesuffix(".npy")] = _from_header(file, partial(read, name))
    return variables


def _from_header(file: IO[bytes], read: Callable[[], np.ndarray]) -> Variable:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return Variable(shape, content_of(dtype), read)
