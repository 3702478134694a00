"""Complex arithmetic and FFTs on vectors whose lanes are separate frames.

A complex number is a pair (real, imaginary). In memory, number i of an array is its vectors 2i and
2i + 1. Spectra stay in bit-reversed order, which neither direction has to undo.
"""

from typing import Any

import numpy as np

from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.simd import LANES, item, load, store

Pair = tuple[Any, Any]


@inline
def get(array: np.ndarray, i: int) -> Pair:
    return load(array, 2 * LANES * i), load(array, 2 * LANES * i + LANES)


@inline
def put(array: np.ndarray, i: int, value: Pair) -> None:
    store(array, 2 * LANES * i, value[0])
    store(array, 2 * LANES * i + LANES, value[1])


@inline
def add(a: Pair, b: Pair) -> Pair:
    return a[0] + b[0], a[1] + b[1]


@inline
def subtract(a: Pair, b: Pair) -> Pair:
    return a[0] - b[0], a[1] - b[1]


@inline
def scaled(a: Pair, factor: Any) -> Pair:
    return a[0] * factor, a[1] * factor


@inline
def product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def times_conjugate(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


def twiddles(size: int, dtype: np.dtype) -> np.ndarray:
    """The roots of unity, as interleaved real and imaginary parts."""
    return np.exp(-2j * np.pi * np.arange(size) / size).view(float).astype(dtype)


def mirror_positions(size: int) -> np.ndarray:
    """Where frequency -f stands, for each position of a bit-reversed spectrum."""
    order = np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()
    return order[-order % size]


@inline
def _root(roots: np.ndarray, i: int) -> Pair:
    return item(roots, 2 * i), item(roots, 2 * i + 1)


@inline
def _pairs(data: np.ndarray, start: int, size: int) -> None:
    for i in range(start, start + size, 2):
        a, b = get(data, i), get(data, i + 1)
        put(data, i, add(a, b))
        put(data, i + 1, subtract(a, b))


@routine
def forward(data: np.ndarray, start: int, roots: np.ndarray) -> None:
    """The DFT, in place, of the numbers from ``start``; their count is a power of two."""
    size = span = roots.size // 2
    while span >= 4:
        quarter, stride = span // 4, size // span
        for block in range(start, start + size, span):
            for j in range(quarter):
                i, turn = block + j, j * stride
                a, b = get(data, i), get(data, i + quarter)
                c, d = get(data, i + 2 * quarter), get(data, i + 3 * quarter)
                a, c, b, d = add(a, c), subtract(a, c), add(b, d), (b[1] - d[1], d[0] - b[0])
                put(data, i, add(a, b))
                put(data, i + quarter, product(subtract(a, b), _root(roots, 2 * turn)))
                put(data, i + 2 * quarter, product(add(c, d), _root(roots, turn)))
                put(data, i + 3 * quarter, product(subtract(c, d), _root(roots, 3 * turn)))
        span = quarter
    if span == 2:
        _pairs(data, start, size)


@routine
def backward(data: np.ndarray, start: int, roots: np.ndarray) -> None:
    """The inverse of :func:`forward`, times the count."""
    size, quarter = roots.size // 2, 1
    if size & 0x2AAAAAAA:  # an odd power of two
        _pairs(data, start, size)
        quarter = 2
    while quarter < size:
        stride = size // (4 * quarter)
        for block in range(start, start + size, 4 * quarter):
            for j in range(quarter):
                i, turn = block + j, j * stride
                a = get(data, i)
                b = times_conjugate(get(data, i + quarter), _root(roots, 2 * turn))
                c = times_conjugate(get(data, i + 2 * quarter), _root(roots, turn))
                d = times_conjugate(get(data, i + 3 * quarter), _root(roots, 3 * turn))
                a, b, c, d = add(a, b), subtract(a, b), add(c, d), (d[1] - c[1], c[0] - d[0])
                put(data, i, add(a, c))
                put(data, i + quarter, add(b, d))
                put(data, i + 2 * quarter, subtract(a, c))
                put(data, i + 3 * quarter, subtract(b, d))
        quarter *= 4
