"""Files of nothing but samples, with I and Q in turn."""

import logging
import string
import warnings
from pathlib import Path
from typing import Literal

import numpy as np

from sionna_qadc.dmg.recordings.recording import Array, Recording

RAW_TYPES = {"complex64": "<f4", "complex128": "<f8", "int16": "<i2", "int8": "i1"}
_SUFFIXES = {
    "complex64": ".cf32 .fc32 .c64 .cfile .complex64",
    "complex128": ".cf64 .fc64 .c128 .complex128",
    "int16": ".ci16 .cs16 .sc16 .i16 .int16",
    "int8": ".ci8 .cs8 .sc8 .int8",
}
_TEXT = string.printable.encode()
_FOREIGN = {b"\x1f\x8b\x08": "gzip", b"\xfd7zXZ": "xz", b"RIFF": "WAV", b"TDSm": "TDMS"}
_REMEDY = "Save the samples as SigMF, .npy, .mat or uncompressed raw binary."
_PROBES, _PROBE_BYTES = 64, 4096


def mapped(
    path: Path, dtype: np.dtype, shape: tuple[int, ...], offset: int = 0, fortran: bool = False
) -> Array:
    """An array that lies in a file as it would in memory."""
    order: Literal["C", "F"] = "F" if fortran else "C"

    def take(index: tuple[slice, ...]) -> np.ndarray:
        # A map for each read, or the pages of all earlier ones would stay with the process.
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return Array(shape, dtype.kind == "c", take)


def open_raw(path: Path, raw_type: str | None, antennas: int) -> Recording:
    """Each instant holds one sample of every antenna."""
    named = (name for name, known in _SUFFIXES.items() if path.suffix.lower() in known.split())
    dtype = np.dtype(RAW_TYPES[raw_type or next(named, None) or _guess(path)])
    length, rest = divmod(path.stat().st_size, 2 * antennas * dtype.itemsize)
    if rest:
        warnings.warn(f"{path} ends inside a sample, which is left out.", stacklevel=1)
    return Recording.of_array(mapped(path, dtype, (length, antennas, 2)), str(path), time=0)


def _guess(path: Path) -> str:
    probes, size = [], path.stat().st_size
    with path.open("rb") as file:
        for place in range(0, size, max(size // (8 * _PROBES) * 8, _PROBE_BYTES)):
            file.seek(place)
            probes.append(file.read(_PROBE_BYTES))
    data = b"".join(probes)
    if data and not data[3:].translate(None, _TEXT):  # after any byte-order mark
        raise ValueError(f"{path} is text. {_REMEDY}")
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise ValueError(f"{path} is a {kind} file. {_REMEDY}")
    guess = _type_of(data)
    logging.getLogger(__name__).warning(
        "%s is read as raw %s; --format names another.", path, guess
    )
    return guess


def _type_of(data: bytes) -> str:
    """Anything else that is read as floats gives NaN and absurd magnitudes."""
    low, high = np.frombuffer(data, "<u4", len(data) // 8 * 2).reshape(-1, 2).T
    if _are_floats(high):
        return "complex64" if _are_floats(low) and low.any() >= high.any() else "complex128"
    # Unlike I and Q, the two bytes of one number differ in their spread.
    first, second = np.frombuffer(data, "i1", len(data) // 2 * 2).reshape(-1, 2).std(0)
    return "int8" if abs(first - second) < 0.15 * first else "int16"


def _are_floats(words: np.ndarray) -> bool:
    exponents = words[words << 1 != 0] >> 23 & 0xFF
    return bool(np.sum((exponents < 50) | (exponents > 170)) <= 0.05 * exponents.size)
