"""The input of the Q-BCJR and Q-BP kernels."""

from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.support.memory import read_only

MOST_BYTES = 2**26  # per thread and table; what does not fit is computed again when needed


class Batch(NamedTuple):
    """The arrays of a ``SparseModel``. Those that do not apply are empty."""

    means: np.ndarray  # [B, D, K, 2R]
    no: np.ndarray  # [B, R]
    weak: np.ndarray  # [B, R, L]
    log_prior: np.ndarray  # [B, K, N]
    delays: np.ndarray  # [B, D]
    num_taps: np.ndarray  # [B]
    samples: np.ndarray  # [B, 2R, S], without an ADC
    cells: np.ndarray  # [B, 2R, S], with one
    edges: np.ndarray  # [2, 2R, C]


def make_batch(*arrays: np.ndarray) -> Batch:
    """From the fields up to ``num_taps``, then either the samples or the cells and their edges."""
    dtype = arrays[0].dtype
    if len(arrays) == 7:
        arrays = (*arrays, np.empty((0, 0, 0), np.int32), np.empty((2, 0, 0), dtype))
    else:
        arrays = (*arrays[:6], np.empty((0, 0, 0), dtype), *arrays[6:])
    return Batch(*read_only(*arrays))


def longest_span(batch: Batch) -> int:
    """The most consecutive taps that the dominant ones of a frame cover."""
    return int(np.max(batch.delays.max(1) - batch.delays[:, 0])) + 1
