"""Opens a file of samples, whatever its format."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sionna_qadc.channel.reading.containers.variable import Variable
from sionna_qadc.dmg.recordings.containers import container_kind, list_variables, open_array
from sionna_qadc.dmg.recordings.raw import open_raw
from sionna_qadc.dmg.recordings.recording import Array, Recording
from sionna_qadc.dmg.recordings.sigmf_files import is_sigmf, open_sigmf

_SHORTEST = 2048  # values; a shorter variable cannot hold a header, and is something else
_RATE_NAMES = {"fs", "sr", "samplerate", "samplingrate", "samprate", "samplingfrequency"}
_RAILS = (("i", "q"), ("re", "im"), ("real", "imag"))
_MOST_LISTED = 20


@contextlib.contextmanager
def open_recordings(
    path: Path, variable: str | None = None, raw_type: str | None = None, antennas: int = 1
) -> Iterator[dict[str, Recording]]:
    """The recordings by name: ``variable``, or all that the file holds."""
    sigmf = raw_type is None and is_sigmf(path)
    if not path.is_file() and (path.exists() or not Path(f"{path}.sigmf-meta").is_file()):
        raise FileNotFoundError(f"There is no file {path}.")
    kind = None if sigmf or raw_type else container_kind(path)
    if variable is not None and kind is None:
        raise ValueError(f"{path} has no variables: --variable is for .npz, .mat and HDF5 files.")
    if antennas != 1 and (sigmf or kind):
        raise ValueError(f"{path} tells its antennas itself: --antennas is for raw files.")
    with contextlib.ExitStack() as stack:
        if kind is not None:
            yield _of_container(path, kind, variable, stack)
        else:
            yield {path.name: open_sigmf(path) if sigmf else open_raw(path, raw_type, antennas)}


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the parsers raise a dozen types for a damaged file
        raise ValueError(f"{path} cannot be read: {error}") from error


def _of_container(
    path: Path, kind: str, wanted: str | None, stack: contextlib.ExitStack
) -> dict[str, Recording]:
    with _readable(path):
        variables = list_variables(path, kind)
    numeric = {name: v for name, v in variables.items() if v.numeric}
    least = 1 if wanted or len(variables) == 1 else _SHORTEST
    names = [n for n, v in numeric.items() if v.shape and v.size >= least and wanted in (None, n)]
    if not names:
        entries = [f"{name!r} ({variable})" for name, variable in variables.items()]
        raise ValueError(
            f"{path} has no array of samples{f' named {wanted!r}' if wanted else ''}. It holds "
            f"{', '.join(entries[:_MOST_LISTED]) or 'nothing'}."
        )
    with _readable(path):
        arrays = {name: open_array(path, kind, name, numeric[name], stack) for name in names}
        rate = _sample_rate(numeric)
    if len(arrays) > 1:
        arrays = _likely(arrays)
    return {
        name: Recording.of_array(array, f"{name!r} in {path}")._replace(sample_rate=rate)
        for name, array in arrays.items()
    }


def _likely(arrays: dict[str, Array]) -> dict[str, Array]:
    """Joins the variables that hold I and Q, and leaves out other real vectors, such as times."""
    real = {name: array for name, array in arrays.items() if not array.is_complex}
    joined = {
        f"{first} and {second}": _joined(i, q)
        for (first, i), (second, q) in itertools.permutations(real.items(), 2)
        if i.shape == q.shape and second.lower() in _partners(first.lower())
    }
    others = {
        name: a for name, a in arrays.items() if a.is_complex or (2 in a.shape and not joined)
    }
    return joined | others or arrays


def _partners(name: str) -> set[str]:
    """The names for Q that go with this one for I, as rx_im does with rx_re."""
    ends = {name.removesuffix(i) + q for i, q in _RAILS if name.endswith(i)}
    return ends | {q + name.removeprefix(i) for i, q in _RAILS if name.startswith(i)}


def _joined(i: Array, q: Array) -> Array:
    return Array(i.shape, True, lambda index: i.take(index) + 1j * q.take(index))


def _sample_rate(variables: dict[str, Variable]) -> float | None:
    for name, variable in variables.items():
        word = name.rpartition(".")[2].replace("_", "").lower()
        if word in _RATE_NAMES and variable.size == 1 and variable.read is not None:
            return float(np.real(variable.read()).item())
    return None
