"""A parity-check matrix as the kernels read it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from sionna_qadc.kernels.support.memory import read_only


class Tanner(NamedTuple):
    """The edges between checks and bits, numbered check by check."""

    check_starts: np.ndarray  # [M + 1]: a check's first edge
    bits: np.ndarray  # [E]: each edge's bit
    bit_starts: np.ndarray  # [N + 1]: a bit's first entry in `edges`
    edges: np.ndarray  # [E]: the edges, bit by bit


def indices(*arrays: np.ndarray) -> list[np.ndarray]:
    """In the one type that the kernels are compiled for; unsigned, so that none can wrap around."""
    return read_only(*(np.asarray(array, np.uint32) for array in arrays))


def make_tanner(pcm: sparse.csr_matrix) -> Tanner:
    """From a matrix that stores only its ones."""
    bit_starts = np.append(0, np.cumsum(np.bincount(pcm.indices, minlength=pcm.shape[1])))
    edges = np.argsort(pcm.indices, kind="stable")
    return Tanner(*indices(pcm.indptr, pcm.indices, bit_starts, edges))
