"""Brings LANES frames into the working memory of expectation propagation."""

import numpy as np

from sionna_qadc.kernels.ep.linear import clear
from sionna_qadc.kernels.ep.memory import Linear, Problem, Samples, into_lanes
from sionna_qadc.kernels.ep.settings import TINY, UNKNOWN
from sionna_qadc.kernels.support.fft import forward, get, put
from sionna_qadc.kernels.support.jit import routine
from sionna_qadc.kernels.support.simd import LANES, load, maximum, splat, store


@routine
def transform(
    target: np.ndarray, at: int, source: np.ndarray, start: int, count: int, roots: np.ndarray
) -> None:
    """The spectrum of ``count`` pairs, padded with zeros."""
    for i in range(count):
        put(target, at + i, get(source, start + i))
    clear(target, 2 * (at + count), 2 * at + roots.size)
    forward(target, at, roots)


@routine
def _window_sums(target: np.ndarray, at: int, values: np.ndarray, taps: int, width: int) -> None:
    """The full convolution of ``taps`` vectors with ``width`` ones.

    Each window is the end of one block of ``width`` plus the start of the next, so nothing is
    subtracted and nothing cancels.
    """
    count, zero = taps + width - 1, splat(values, 0.0)
    for block in range(0, count, width):
        total = zero
        for n in range(block, min(block + width, count)):
            if n < taps:
                total += load(values, n * LANES)
            store(target, (at + n) * LANES, total)
    for block in range(0, taps, width):
        total = zero
        for n in range(min(block + width, taps) - 1, block, -1):
            total += load(values, n * LANES)
            i = (at + n + width - 1) * LANES
            store(target, i, load(target, i) + total)


@routine
def _load_taps(
    problem: Problem, first: int, antenna: int, linear: Linear, samples: Samples
) -> None:
    """One antenna's frequency response, and the weights of its samples."""
    _, _, streams, taps, _ = problem.h.shape
    count, work, profile = problem.lower.shape[2], samples.work, samples.slope
    clear(profile, 0, taps)
    for pair in range(antenna * streams, (antenna + 1) * streams):
        into_lanes(work, 0, problem.h, first, 2 * pair * taps, 2 * taps)
        energy = splat(work, 0.0)
        for tap in range(taps):
            real, imag = get(work, tap)
            power = real * real + imag * imag
            store(profile, tap * LANES, load(profile, tap * LANES) + power)
            energy += power
        store(samples.energy, pair * LANES, energy)
        transform(linear.response, pair * linear.mirror.size, work, 0, taps, linear.roots)
    _window_sums(work, 0, profile, taps, count - taps + 1)
    total = splat(work, count * TINY * TINY)
    for n in range(count):
        total += load(work, n * LANES)
    inverse = 1.0 / total
    for n in range(count):
        weight = (load(work, n * LANES) + TINY * TINY) * inverse
        store(samples.weights, (antenna * count + n) * LANES, weight)


@routine
def _load_noise(problem: Problem, first: int, antenna: int, samples: Samples) -> None:
    taps, count, work = problem.h.shape[3], problem.lower.shape[2], samples.work
    into_lanes(work, 0, problem.err_var, first, antenna * taps, taps)
    _window_sums(samples.noise, antenna * count, work, taps, count - taps + 1)
    into_lanes(work, 0, problem.noise, first, 2 * antenna, 2)
    no, floor = get(work, 0)
    mean = splat(work, 0.0)
    for i in range(antenna * count * LANES, (antenna + 1) * count * LANES, LANES):
        noise = maximum(no + load(samples.noise, i), floor)
        store(samples.noise, i, noise)
        mean += load(samples.weights, i) * noise
    store(samples.mean_noise, antenna * LANES, mean)
    store(samples.variance, antenna * LANES, mean + (UNKNOWN if problem.upper.size else 0.0))


@routine
def load_frames(problem: Problem, first: int, linear: Linear, samples: Samples) -> None:
    """Loads the channel and the samples of the frames from ``first``."""
    _, antennas, count, _ = problem.lower.shape
    for antenna in range(antennas):
        _load_taps(problem, first, antenna, linear, samples)
        _load_noise(problem, first, antenna, samples)
    if problem.upper.size:
        into_lanes(samples.lower, 0, problem.lower, first, 0, 2 * antennas * count)
        into_lanes(samples.upper, 0, problem.upper, first, 0, 2 * antennas * count)
        clear(samples.mean, 0, 2 * antennas * count)
    else:
        into_lanes(samples.mean, 0, problem.lower, first, 0, 2 * antennas * count)
