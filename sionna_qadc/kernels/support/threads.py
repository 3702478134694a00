"""Deals the frames of a batch out to threads. A frame's result never depends on the deal."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np


def _count(threads: int | None, frames: int) -> int:
    return min(threads or numba.config.NUMBA_NUM_THREADS, frames)  # type: ignore[attr-defined]


def in_threads(work: Callable[[np.ndarray], None], frames: int, threads: int | None) -> None:
    """Calls ``work`` with a share of the frame numbers in each thread."""
    threads = _count(threads, frames)
    shares = [np.arange(first, frames, threads) for first in range(threads)]
    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        others = [pool.submit(work, share) for share in shares[1:]]
        if shares:
            work(shares[0])
        for other in others:
            other.result()


def on_demand(
    work: Callable[[Iterator[np.ndarray]], None], frames: int, threads: int | None
) -> None:
    """The same for costly frames: each thread's ``work`` draws shares from one pile.

    The shares shrink, so that the threads end together even if frames or cores differ.
    """
    threads, shares, left = _count(threads, frames), [], np.arange(frames)
    while left.size:
        size = -(-left.size // (2 * threads - 1))
        shares.append(left[:size])
        left = left[size:]
    pile = iter(shares)
    in_threads(lambda _: work(pile), threads, threads)
