"""MAT files up to v7.

SciPy reads the values, but it cannot list a struct without loading all of it, nor a file that
holds a MATLAB object. So the headers are walked here.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from sionna_qadc.channel.reading.containers.variable import CELL, NUMBERS, Variable

_HEADER_BYTES, _BLOCK_BYTES, _MAX_CELL_BYTES = 128, 2**20, 2**26
_MAX_FIELDS = 2**16
_COMPRESSED, _STRUCT, _OPAQUE, _LOGICAL = 15, 2, 17, 0x200
_CLASSES = {1: CELL, 2: "MATLAB struct", 4: "MATLAB char", 5: "MATLAB sparse"}
_CLASSES |= dict.fromkeys(range(6, 16), NUMBERS)


class _Stream:
    """The bytes of one top-level variable, inflated as far as they are asked for."""

    def __init__(self, file: IO[bytes], start: int, order: str) -> None:
        file.seek(start)
        kind, size = struct.unpack(order + "2I", file.read(8))
        self.order, self.position, self.end_in_file = order, 0, start + 8 + size
        self._file = file
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if self._inflater is None:
            file.seek(start)

    def read(self, size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if self._inflater is None:
                source = more = self._file.read(size - len(data))
            else:
                source = self._inflater.unconsumed_tail or self._file.read(2**14)
                more = self._inflater.decompress(source, size - len(data))
            if not more and (not source or (self._inflater and self._inflater.eof)):
                raise EOFError("it ends inside a variable")
            data += more
        self.position += size
        return bytes(data)

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _BLOCK_BYTES))

    def element(self) -> bytes:
        """The content of the next short element, such as a name."""
        tag = self.read(8)
        first, size = struct.unpack(self.order + "2I", tag)
        if first >> 16:  # up to four bytes share the tag
            return tag[4 : 4 + (first >> 16)]
        if size > 16 * _BLOCK_BYTES:
            raise ValueError("a variable's header is too long")
        return self.read(size + -size % 8)[:size]

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), self.order + "i4").tolist()


def list_mat(path: Path) -> dict[str, Variable]:
    """The variables of a file, with the fields of single structs as ``a.b``."""
    variables: dict[str, Variable] = {}
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header[-2:] not in (b"IM", b"MI") or 0 in header[:4]:
            return _version_4(path)
        order, start, size = "<" if header[-2:] == b"IM" else ">", len(header), path.stat().st_size
        while start < size:
            stream = _Stream(file, start, order)
            if stream.end_in_file > size:
                raise EOFError("it ends inside a variable")
            for name, shape, content, span in islice(_walk(stream, None), _MAX_FIELDS):
                read = partial(_read, path, start, order, span, content)
                variables[name] = Variable(shape, content, read, True)
            start = stream.end_in_file
    variables.pop("", None)  # MATLAB's own store of objects
    return variables


def _walk(stream: _Stream, name: str | None) -> Iterator[tuple[str, tuple[int, ...], str, range]]:
    start = stream.position
    span = range(start, start + 8 + struct.unpack(stream.order + "2I", stream.read(8))[1])
    if len(span) == 8:
        yield name or "", (0, 0), NUMBERS, span
        return
    flags = stream.integers()[0]
    kind = flags & 0xFF
    shape = () if kind == _OPAQUE else tuple(stream.integers())
    own_name = stream.element().decode("latin-1")
    name = own_name if name is None else name
    if kind != _STRUCT or math.prod(shape) != 1:
        content = "MATLAB logical" if flags & _LOGICAL else _CLASSES.get(kind, "MATLAB object")
        yield name, shape, content, span
        return
    width, fields = stream.integers()[0], stream.element()
    following = stream.position
    for at in range(0, len(fields), width or 1):
        field = fields[at : at + width].partition(b"\0")[0].decode("latin-1")
        stream.skip_to(following)
        for entry in _walk(stream, f"{name}.{field}"):
            following = entry[-1].stop
            yield entry
        following = max(following, stream.position)


def _read(path: Path, start: int, order: str, span: range, content: str) -> Any:
    if len(span) == 8:
        return np.empty((0, 0))
    if content == CELL and len(span) > _MAX_CELL_BYTES:
        raise ValueError(f"a cell array is above the limit of {_MAX_CELL_BYTES:,} bytes")
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        stream = _Stream(file, start, order)
        stream.skip_to(span.start)
        alone = io.BytesIO(header + stream.read(len(span)))
    *_, values = scipy.io.loadmat(alone).values()
    return list(values.ravel("F")) if content == CELL else values


def _version_4(path: Path) -> dict[str, Variable]:
    def read(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]

    variables = {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        content = NUMBERS if kind == "double" else f"MATLAB {kind}"
        variables[name] = Variable(shape, content, partial(read, name), True)
    return variables
