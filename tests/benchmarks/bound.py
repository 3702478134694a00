"""The least time that this machine could take for a kernel's loads and multiply-adds."""

import functools

import numba
import numpy as np

from sionna_qadc import QBCJRDetector
from sionna_qadc.kernels.support.memory import scratch
from sionna_qadc.kernels.support.simd import WIDE, load_wide, store
from sionna_qadc.kernels.support.threads import in_threads
from tests.benchmarks.timing import seconds

ROUNDS = 10**7


@numba.njit(nogil=True)
def _multiply_adds(memory):
    """Three wide chains, each of which waits only for itself."""
    x, a, b, c = (
        load_wide(memory, 0),
        load_wide(memory, WIDE),
        load_wide(memory, 2 * WIDE),
        load_wide(memory, 3 * WIDE),
    )
    for _ in range(ROUNDS):
        a, b, c = a * x + x, b * x + x, c * x + x
    store(memory, 0, a + b + c)


@numba.njit(nogil=True)
def _loads(memory):
    """Three wide sums over 12 KB, which stay in the first-level cache."""
    a = b = c = load_wide(memory, 0)
    for i in range(ROUNDS):
        at = (i & 15) * 3 * WIDE
        a += load_wide(memory, at)
        b += load_wide(memory, at + WIDE)
        c += load_wide(memory, at + 2 * WIDE)
    store(memory, 0, a + b + c)


@functools.cache
def peak_rates():
    """Loads and multiply-adds of single floats per second, on all cores."""
    threads = numba.config.NUMBA_NUM_THREADS

    def rate(loop):
        def work(_):
            loop(scratch(np.dtype(np.float32), 48 * WIDE))

        return threads * ROUNDS * 3 * WIDE / seconds(in_threads, work, threads, threads, budget=0.3)

    return rate(_loads), rate(_multiply_adds)


def least_seconds(case, iterations=3):
    """Per frame, if all data lay in the first-level cache and all else were free.

    Each hypothesis at each sample loads and multiplies one table entry per antenna. Q-BCJR then
    loads it once in each direction, for a multiply-add. Q-BP loads it once per iteration, for two.
    """
    entries = (case.symbols + case.num_taps - 1) * 2 ** (case.streams * case.num_taps)
    loads, products = (2, 2) if case.kind is QBCJRDetector else (iterations, 2 * iterations)
    work = case.antennas + loads, case.antennas + products
    return entries * max(count / rate for count, rate in zip(work, peak_rates(), strict=True))
