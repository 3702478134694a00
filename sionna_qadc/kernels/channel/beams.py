"""Phase-shifter beams, one frame per thread; ``channel/beams.py`` is its twin.

A matrix is stored by columns, [columns, 2, padded]: the real parts, then the imaginary ones, each
padded with zeros to whole wide vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.support.jit import kernel, routine
from sionna_qadc.kernels.support.memory import read_only, round_up, scratch
from sionna_qadc.kernels.support.score import sqrt
from sionna_qadc.kernels.support.simd import WIDE, lane_sum, load_wide, splat_wide, store
from sionna_qadc.kernels.support.threads import in_threads

_BLOCK = 32  # paths at a time, which stay in the first-level cache


class Memory(NamedTuple):
    """One thread's matrices."""

    paths: np.ndarray
    covariance: np.ndarray
    vectors: np.ndarray
    spare: np.ndarray
    moduli: np.ndarray  # [padded]: of a beam's entries
    factors: np.ndarray  # [rows, columns, 2]: what the columns of a product are multiplied by


@routine
def _accumulate(
    target: np.ndarray, column: int, source: np.ndarray, count: int, factors: np.ndarray, row: int
) -> None:
    """Adds the first ``count`` columns of ``source``, times a row of factors, to one column."""
    size = target.shape[2]
    for i in range(0, size, WIDE):
        at = 2 * column * size + i
        real, imag = load_wide(target, at), load_wide(target, at + size)
        for k in range(count):
            a, b = load_wide(source, 2 * k * size + i), load_wide(source, (2 * k + 1) * size + i)
            c, d = factors[row, k, 0], factors[row, k, 1]
            real, imag = real + a * c - b * d, imag + a * d + b * c
        store(target, at, real)
        store(target, at + size, imag)


@routine
def _inner(matrix: np.ndarray, first: int, second: int) -> tuple[float, float]:
    """The conjugate of one column times another."""
    size = matrix.shape[2]
    real = imag = splat_wide(matrix, 0.0)
    for i in range(0, size, WIDE):
        a, b = (
            load_wide(matrix, 2 * first * size + i),
            load_wide(matrix, (2 * first + 1) * size + i),
        )
        c, d = (
            load_wide(matrix, 2 * second * size + i),
            load_wide(matrix, (2 * second + 1) * size + i),
        )
        real, imag = real + a * c + b * d, imag + a * d - b * c
    return lane_sum(real), lane_sum(imag)


@routine
def _clear(matrix: np.ndarray) -> None:
    for i in range(0, matrix.size, WIDE):
        store(matrix, i, splat_wide(matrix, 0.0))


@routine
def _scale(matrix: np.ndarray, column: int, factor: float) -> None:
    size = 2 * matrix.shape[2]
    for i in range(column * size, (column + 1) * size, WIDE):
        store(matrix, i, load_wide(matrix, i) * factor)


@routine
def _covariance(
    memory: Memory, signatures: np.ndarray, weights: np.ndarray, frame: int, loading: float
) -> None:
    _, num_paths, size, _ = signatures.shape
    paths, covariance, factors, filled = memory.paths, memory.covariance, memory.factors, 0
    _clear(covariance)
    for path in range(num_paths):
        weight = weights[frame, path]
        if weight != 0:  # most of a draw's paths are absent
            for n in range(size):
                real, imag = signatures[frame, path, n, 0], signatures[frame, path, n, 1]
                paths[filled, 0, n], paths[filled, 1, n] = weight * real, weight * imag
            filled += 1
        if filled == _BLOCK or path == num_paths - 1:
            for n in range(size):
                for k in range(filled):
                    factors[0, k, 0], factors[0, k, 1] = paths[k, 0, n], -paths[k, 1, n]
                _accumulate(covariance, n, paths, filled, factors, 0)
            filled = 0
    norm = 0.0
    for n in range(size):
        norm += _inner(covariance, n, n)[0]
    for n in range(size):
        _scale(covariance, n, 1 / math.sqrt(norm) if norm else 0.0)
        covariance[n, 0, n] += loading


@routine
def _multiply(memory: Memory) -> None:
    """Replaces the vectors by the covariance times them."""
    vectors, factors, size = memory.vectors, memory.factors, len(memory.covariance)
    for column in range(len(vectors)):
        for n in range(size):
            factors[0, n, 0], factors[0, n, 1] = vectors[column, 0, n], vectors[column, 1, n]
        _scale(vectors, column, 0.0)
        _accumulate(vectors, column, memory.covariance, size, factors, 0)


@routine
def _orthonormalize(vectors: np.ndarray, factors: np.ndarray) -> None:
    for column in range(len(vectors)):
        for _ in range(2):  # the second pass of Gram-Schmidt removes the first one's rounding
            for k in range(column):
                real, imag = _inner(vectors, k, column)
                factors[0, k, 0], factors[0, k, 1] = -real, -imag
            _accumulate(vectors, column, vectors, column, factors, 0)
        _scale(vectors, column, 1 / math.sqrt(max(_inner(vectors, column, column)[0], 1e-36)))


@routine
def _project(target: np.ndarray, source: np.ndarray, moduli: np.ndarray) -> None:
    size = moduli.size
    for start in range(0, source.size, 2 * size):
        for i in range(0, size, WIDE):
            real, imag = load_wide(source, start + i) + 1e-15, load_wide(source, start + size + i)
            factor = load_wide(moduli, i) / sqrt(real * real + imag * imag)
            store(target, start + i, real * factor)
            store(target, start + size + i, imag * factor)


@routine
def _alternate(memory: Memory) -> None:
    beams, factors, count, bound = memory.vectors, memory.factors, len(memory.vectors), 0.0
    for column in range(count):
        total = 0.0
        for k in range(count):
            real, imag = _inner(beams, k, column)
            factors[column, k, 0], factors[column, k, 1] = real, imag
            total += math.sqrt(real * real + imag * imag)
        bound = max(bound, total)
    _clear(memory.spare)
    for column in range(count):
        for k in range(count):
            factors[column, k, 0] *= -1 / bound
            factors[column, k, 1] *= -1 / bound
        factors[column, column, 0] += 1 + 1 / bound
        _accumulate(memory.spare, column, beams, count, factors, column)
    _project(beams, memory.spare, memory.moduli)


@kernel
def _design(
    signatures: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    settings: tuple[float, int, int],
    frames: np.ndarray,
    memory: Memory,
    out: np.ndarray,
) -> None:
    (loading, rounds, steps), (size, count, _), vectors = settings, start.shape, memory.vectors
    for frame in frames:
        _covariance(memory, signatures, weights, frame, loading)
        _clear(vectors)
        for n in range(size):
            for k in range(count):
                vectors[k, 0, n], vectors[k, 1, n] = start[n, k, 0], start[n, k, 1]
        for index in range(rounds + 1):
            for _ in range(2 if index else 1):
                _multiply(memory)
            _orthonormalize(vectors, memory.factors)
        _project(vectors, vectors, memory.moduli)
        for _ in range(steps):
            _alternate(memory)
        for n in range(size):
            for k in range(count):
                out[frame, n, k, 0], out[frame, n, k, 1] = vectors[k, 0, n], vectors[k, 1, n]


def design(
    signatures: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    settings: tuple[float, int, int],
    threads: int | None = None,
) -> np.ndarray:
    """Beams [B, N, count] from ``start`` [N, count], for (loading, rounds, steps)."""
    dtype, (size, count) = weights.dtype, start.shape
    padded = round_up(size, WIDE)
    out = np.empty((len(signatures), size, count), signatures.dtype)

    def rails(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array, out.dtype).view(dtype).reshape(*array.shape, 2)

    inputs = read_only(rails(signatures), weights, rails(start))

    def work(frames: np.ndarray) -> None:
        matrices = [scratch(dtype, columns, 2, padded) for columns in (_BLOCK, size, count, count)]
        moduli = np.where(np.arange(padded) < size, size**-0.5, 0).astype(dtype)
        memory = Memory._make([*matrices, moduli, scratch(dtype, count, max(size, _BLOCK), 2)])
        _design(*inputs, settings, frames, memory, rails(out))

    in_threads(work, len(out), threads)
    return out
