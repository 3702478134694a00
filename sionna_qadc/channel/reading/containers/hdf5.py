"""HDF5 files: MATLAB's v7.3, Octave's and plain ones."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sionna_qadc.channel.reading.containers.variable import (
    NUMBERS,
    Variable,
    check_size,
    content_of,
)

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


def list_hdf5(path: Path) -> dict[str, Variable]:
    """The data sets of a file, with those in groups as ``a.b``."""
    variables: dict[str, Variable] = {}
    seen = set()

    def visit(group: h5py.Group, prefix: str) -> None:
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            item, kind = _unwrap(group[key])
            if isinstance(item, h5py.Dataset):
                variables[prefix + key] = _variable(path, item, kind)
            elif kind.endswith(("cell", "sparse")):
                variables[prefix + key] = Variable((), kind)
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                visit(item, f"{prefix}{key}.")

    with h5py.File(path, "r") as file:
        visit(file, "")
    return variables


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _unwrap(item: Any) -> tuple[Any, str]:
    """What holds an entry's values, and what MATLAB or Octave calls it, if one of them wrote it."""
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        kind = _text(item["type"][()])
        numeric = kind.endswith(("matrix", "scalar")) and not kind.startswith(("bool", "sparse"))
        if "OCTAVE_EMPTY_MATRIX" in item["value"].attrs:
            return item["value"], "empty"
        return item["value"], NUMBERS if numeric else f"Octave {kind}"
    kind = "sparse" if "MATLAB_sparse" in item.attrs else _text(item.attrs.get("MATLAB_class", ""))
    return item, NUMBERS if kind in _MATLAB_NUMBERS else kind and f"MATLAB {kind}"


def _variable(path: Path, item: h5py.Dataset, kind: str) -> Variable:
    parts = item.dtype["real"] if item.dtype.names == ("real", "imag") else item.dtype
    content = kind or content_of(parts)
    if item.external or item.is_virtual:
        content = "values kept in another file"
    # MATLAB and Octave write column-major, so HDF5 shows their axes in reverse.
    shape = (item.shape or ())[:: -1 if kind else 1]
    shape = (0,) if item.attrs.get("MATLAB_empty") else shape
    return Variable(shape, content, partial(_read, path, item.name, bool(kind)), bool(kind))


def _read(path: Path, name: str, reverse: bool) -> Any:
    def values_of(item: h5py.Dataset) -> np.ndarray:
        values = np.asarray(item)
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        return values.T if reverse else values

    with h5py.File(path, "r") as file:
        if h5py.check_ref_dtype(file[name].dtype) is None:
            return values_of(file[name])
        entries = [file[reference] for reference in file[name][()].ravel()]
        if any(not isinstance(e, h5py.Dataset) or e.external or e.is_virtual for e in entries):
            raise ValueError("a cell array holds more than plain arrays")
        check_size("a cell array", sum(entry.size for entry in entries))
        return [values_of(entry) for entry in entries]
