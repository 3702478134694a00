"""Recordings among the named arrays of NumPy, MATLAB and HDF5 files."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from sionna_qadc.channel.reading.containers.hdf5 import list_hdf5
from sionna_qadc.channel.reading.containers.matlab import list_mat
from sionna_qadc.channel.reading.containers.numpy_files import list_npy, list_npz
from sionna_qadc.channel.reading.containers.variable import Variable
from sionna_qadc.dmg.recordings.raw import mapped
from sionna_qadc.dmg.recordings.recording import Array

MAX_LOADED = 2**25  # values of a MAT file before v7.3, which cannot be read in parts
_LISTS: dict[str, Callable[[Path], dict[str, Variable]]] = {
    "npy": list_npy,
    "npz": list_npz,
    "mat": list_mat,
    "hdf5": list_hdf5,
}


def container_kind(path: Path) -> str | None:
    """By the content, or else by the name, so that a damaged file is not taken for a raw one."""
    with path.open("rb") as file:
        start = file.read(6)
    if h5py.is_hdf5(path):
        return "hdf5"
    for magic, kind in ((b"\x93NUMPY", "npy"), (b"PK\3\4", "npz"), (b"MATLAB", "mat")):
        if start.startswith(magic):
            return kind
    suffix = path.suffix.lower()[1:]
    return "hdf5" if suffix == "h5" else suffix if suffix in _LISTS else None


def list_variables(path: Path, kind: str) -> dict[str, Variable]:
    """Without reading their values."""
    return _LISTS[kind](path)


def open_array(path: Path, kind: str, name: str, variable: Variable, stack: ExitStack) -> Array:
    """A numeric variable, which can be read until ``stack`` is closed."""
    if kind == "npy":
        return _npy(path, 0)
    if kind == "npz":
        return _npz(path, f"{name}.npy", stack)
    if kind == "hdf5":
        file = stack.enter_context(h5py.File(path, "r"))
        item = file.get(name) or file.get(name.replace(".", "/"))
        if isinstance(item, h5py.Dataset):
            return _dataset(item)
    if variable.size > MAX_LOADED:
        raise ValueError(
            f"{name!r} has {variable.size:,} values, above the limit of {MAX_LOADED:,} for a "
            "format that must be loaded whole. Save it with -v7.3"
        )
    assert variable.read is not None
    values = variable.read()
    return Array(values.shape, np.iscomplexobj(values), values.__getitem__)


def _npy(path: Path, offset: int) -> Array:
    with path.open("rb") as file:
        file.seek(offset)
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        if file.tell() + dtype.itemsize * int(np.prod(shape)) > path.stat().st_size:
            raise EOFError("it ends inside its array")
        return mapped(path, dtype, shape, file.tell(), fortran)


def _npz(path: Path, member: str, stack: ExitStack) -> Array:
    with zipfile.ZipFile(path) as archive:
        entry = archive.getinfo(member)
        if entry.compress_type != zipfile.ZIP_STORED:
            unpacked = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "samples.npy"
            with archive.open(entry) as source, unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
            return _npy(unpacked, 0)
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)  # to the lengths of the entry's name and extras
        skipped = sum(struct.unpack("<2H", file.read(4)))
        return _npy(path, file.tell() + skipped)


def _dataset(item: h5py.Dataset) -> Array:
    def take(index: tuple[slice, ...]) -> np.ndarray:
        values = item[index]
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    # MATLAB's axes show in reverse, which leaves the longest the longest.
    return Array(item.shape, bool(item.dtype.names) or item.dtype.kind == "c", take)
