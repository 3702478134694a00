"""The inputs and the working memory of expectation propagation on LANES frames at a time.

There are R antennas, T streams, L taps, N symbols of M points, S samples and F frequencies. Every
entry of the working memory is a vector with one frame in each lane, or a pair of them.
"""

from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.support.fft import mirror_positions, twiddles
from sionna_qadc.kernels.support.jit import routine
from sionna_qadc.kernels.support.memory import scratch
from sionna_qadc.kernels.support.simd import LANES, item, transpose


class Problem(NamedTuple):
    """A batch. Without an ADC, ``lower`` holds the samples and ``upper`` is empty."""

    h: np.ndarray  # [B, R, T, L, 2]
    lower: np.ndarray  # [B, R, S, 2]
    upper: np.ndarray  # [B, R, S, 2]
    noise: np.ndarray  # [B, R, 2]: without the estimation error, and the least to assume with it
    err_var: np.ndarray  # [B, R, L]
    log_prior: np.ndarray  # [B, T, M, N]
    points: np.ndarray  # [M, 2]


class Linear(NamedTuple):
    """The linear step."""

    response: np.ndarray  # [R, T, F] pairs
    gram: np.ndarray  # [F, T, T] pairs
    matched: np.ndarray  # [F, T] pairs
    covariance: np.ndarray  # [F, T, T] pairs
    prior: np.ndarray  # [T, F] pairs: the spectrum of the symbols' message
    step: np.ndarray  # [T, F] pairs: from there to the posterior
    root: np.ndarray  # [T]: the standard deviation of the symbols' message
    variance: np.ndarray  # [T]: the posterior's, averaged over frequency
    gain: np.ndarray  # [T]: likewise, the share of a symbol's error that the step removes
    small: np.ndarray  # [T, T] and [T] pairs, for one frequency
    roots: np.ndarray  # twiddle factors
    mirror: np.ndarray  # [F]


class Samples(NamedTuple):
    """The ADC's side."""

    lower: np.ndarray  # [R, S] pairs
    upper: np.ndarray  # [R, S] pairs
    noise: np.ndarray  # [R, S]
    weights: np.ndarray  # [R, S]: each sample's share of the signal
    mean: np.ndarray  # [R, S] pairs: the message
    variance: np.ndarray  # [R]
    mean_noise: np.ndarray  # [R]
    energy: np.ndarray  # [R, T]: of the taps
    work: np.ndarray  # [F] pairs
    slope: np.ndarray  # [S] pairs


class Symbols(NamedTuple):
    """The constellation's side."""

    log_prior: np.ndarray  # [T, M, N]
    logits: np.ndarray  # [T, M, N]
    mean: np.ndarray  # [T, N] pairs: the message
    excess: np.ndarray  # [T]: the variance that the message leaves out
    posterior: np.ndarray  # [N] pairs
    weights: np.ndarray  # [M]


def allocate(problem: Problem, size: int) -> tuple[Linear, Samples, Symbols]:
    """One thread's memory, for FFTs of the given size."""
    dtype, (_, rx, samples, _) = problem.noise.dtype, problem.lower.shape
    _, tx, points, symbols = problem.log_prior.shape

    def vectors(*counts: int) -> list[np.ndarray]:
        return [scratch(dtype, count * LANES) for count in counts]

    stream, cells, logits = 2 * tx * size, 2 * rx * samples, tx * points * symbols
    linear = vectors(rx * stream, tx * stream, stream, tx * stream, stream, stream, tx, tx, tx)
    return (
        Linear._make(
            [*linear, *vectors(2 * tx * (tx + 1)), twiddles(size, dtype), mirror_positions(size)]
        ),
        Samples._make(
            vectors(
                cells, cells, cells // 2, cells // 2, cells, rx, rx, rx * tx, 2 * size, 2 * size
            )
        ),
        Symbols._make(vectors(logits, logits, 2 * tx * symbols, tx, 2 * symbols, points)),
    )


@routine
def into_lanes(
    target: np.ndarray, at: int, source: np.ndarray, first: int, start: int, count: int
) -> None:
    """Copies ``count`` numbers of LANES frames from ``first``; the last frame fills spare lanes."""
    frames = source.shape[0]
    stride = source.size // frames
    fast = count - count % LANES if first + LANES <= frames else 0
    for i in range(0, fast, LANES):
        transpose(target, (at + i) * LANES, source, first * stride + start + i, stride)
    for lane in range(LANES):
        row = min(first + lane, frames - 1) * stride + start
        for i in range(fast, count):
            target[(at + i) * LANES + lane] = item(source, row + i)
