"""The input of the Q-BCJR and Q-BP kernels."""

from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.support.memory import read_only

MOST_BYTES = 2**26  # per thread and table; what does not fit is computed again when needed


class Batch(NamedTuple):
    """The arrays of a ``SparseModel``, but with the samples as they came."""

    means: np.ndarray  # [B, D, K, 2R]
    no: np.ndarray  # [B, R]
    weak: np.ndarray  # [B, R, L]
    log_prior: np.ndarray  # [B, K, N]
    delays: np.ndarray  # [B, D]
    num_taps: np.ndarray  # [B]
    samples: np.ndarray  # [B, R, 2 S]: real and imaginary parts in turn
    cells: np.ndarray  # [R, C, 3]: the level and the bounds of each; C is 0 without an ADC
    misfit: np.ndarray  # [B], a result: the largest distance from a sample to its nearest level


def _outer_sum(terms: np.ndarray) -> np.ndarray:
    """[..., M^T, X] from [..., T, M, X]: every sum of one row for each stream."""
    total, *others = np.moveaxis(terms, -3, 0)
    for term in others:
        total = total[..., None, :] + term[..., None, :, :]
        total = total.reshape(*terms.shape[:-3], -1, terms.shape[-1])
    return total


def make_batch(places: int, *arrays: np.ndarray) -> Batch:
    """From the arrays of ``Frames``, a mask with at most ``places`` taps, and the cells."""
    y, h, no, err_var, log_prior, points, taps, cells = arrays
    delays = np.argsort(~taps, axis=1, kind="stable")[:, :places]
    used = np.take_along_axis(taps, delays, 1)
    delays = np.where(used, delays, delays[:, :1])
    gains = h[np.arange(len(h))[:, None], ..., delays] * used[..., None, None]  # [B, D, R, T]
    means = _outer_sum(gains.swapaxes(2, 3)[:, :, :, None] * points[:, None])
    weak = np.where(taps[:, None], 0, (h.real**2 + h.imag**2).sum(2)) + err_var
    inputs = read_only(
        np.concatenate([means.real, means.imag], 3),
        no,
        weak,
        _outer_sum(log_prior),
        delays,
        np.maximum(used.sum(1), 1),
        np.ascontiguousarray(y).view(no.dtype),
        cells,
    )
    return Batch._make([*inputs, np.zeros(len(y), no.dtype)])


def longest_span(batch: Batch) -> int:
    """The most consecutive taps that the dominant ones of a frame cover."""
    return int(np.max(batch.delays.max(1) - batch.delays[:, 0])) + 1
