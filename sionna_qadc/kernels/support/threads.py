"""Deals the frames of a batch out to threads. A frame's result never depends on the deal."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np


def in_threads(work: Callable[[np.ndarray], None], frames: int, threads: int | None) -> None:
    """Calls ``work`` with a share of the frame numbers in each thread."""
    threads = min(threads or numba.config.NUMBA_NUM_THREADS, frames)  # type: ignore[attr-defined]
    shares = [np.arange(first, frames, threads) for first in range(threads)]
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        others = [pool.submit(work, share) for share in shares[1:]]
        if shares:
            work(shares[0])
        for other in others:
            other.result()
