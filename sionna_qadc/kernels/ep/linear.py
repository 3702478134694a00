"""The linear MMSE step of expectation propagation, one small matrix per frequency."""

from typing import Any

import numpy as np

from sionna_qadc.kernels.ep.memory import Linear
from sionna_qadc.kernels.ep.settings import TINY
from sionna_qadc.kernels.support.fft import (
    add,
    get,
    product,
    put,
    scaled,
    subtract,
    times_conjugate,
)
from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.simd import LANES, if_less, load, maximum, splat, store


@routine
def clear(values: np.ndarray, start: int, stop: int) -> None:
    """Zeroes the vectors from ``start`` to ``stop``."""
    for i in range(start, stop):
        store(values, i * LANES, 0.0)


@routine
def add_antenna(linear: Linear, antenna: int, spectrum: np.ndarray, precision: Any) -> None:
    """Adds one antenna's samples to the normal equations."""
    size, streams = linear.mirror.size, linear.root.size // LANES
    for t in range(streams):
        for f in range(size):
            weighted = scaled(get(linear.response, (antenna * streams + t) * size + f), precision)
            row = f * streams + t
            term = times_conjugate(get(spectrum, f), weighted)
            put(linear.matched, row, add(get(linear.matched, row), term))
            for u in range(streams):
                other = get(linear.response, (antenna * streams + u) * size + f)
                at = row * streams + u
                put(linear.gram, at, add(get(linear.gram, at), times_conjugate(other, weighted)))


@routine
def add_mirror_image(values: np.ndarray, mirror: np.ndarray) -> None:
    """The spectrum of real symbols is its own mirror image, so each frequency is seen twice."""
    width = values.size // (2 * LANES * mirror.size)
    for f in range(mirror.size):
        for i in range(width if f <= mirror[f] else 0):
            a, b = get(values, f * width + i), get(values, mirror[f] * width + i)
            put(values, f * width + i, (a[0] + b[0], a[1] - b[1]))
            put(values, mirror[f] * width + i, (a[0] + b[0], b[1] - a[1]))


@inline
def _invert(matrix: np.ndarray, streams: int) -> None:
    """Gauss-Jordan in place. The identity plus a Gram matrix has no pivot below one."""
    zero = splat(matrix, 0.0)
    for t in range(streams):
        inverse = 1.0 / maximum(get(matrix, t * streams + t)[0], 1.0)
        put(matrix, t * streams + t, (zero + 1.0, zero))
        for u in range(streams):
            put(matrix, t * streams + u, scaled(get(matrix, t * streams + u), inverse))
        for row in range(streams):
            if row != t:
                factor = get(matrix, row * streams + t)
                put(matrix, row * streams + t, (zero, zero))
                for u in range(streams):
                    term = product(factor, get(matrix, t * streams + u))
                    put(matrix, row * streams + u, subtract(get(matrix, row * streams + u), term))


@routine
def solve(linear: Linear) -> None:
    """Fills ``covariance``, ``step``, ``variance`` and ``gain``."""
    size, streams = linear.mirror.size, linear.root.size // LANES
    small, square, zero = linear.small, streams * streams, splat(linear.small, 0.0)
    clear(linear.variance, 0, streams)
    clear(linear.gain, 0, streams)
    for f in range(size):
        for t in range(streams):
            residual, root = get(linear.matched, f * streams + t), load(linear.root, t * LANES)
            for u in range(streams):
                entry = get(linear.gram, f * square + t * streams + u)
                residual = subtract(residual, product(entry, get(linear.prior, u * size + f)))
                real, imag = scaled(entry, root * load(linear.root, u * LANES))
                put(small, t * streams + u, (real + (1.0 if t == u else 0.0), imag))
            put(small, square + t, residual)
        _invert(small, streams)
        for t in range(streams):
            step, gain, root = (zero, zero), zero, load(linear.root, t * LANES)
            for u in range(streams):
                at = f * square + t * streams + u
                entry = scaled(get(small, t * streams + u), root * load(linear.root, u * LANES))
                put(linear.covariance, at, entry)
                step = add(step, product(entry, get(small, square + u)))
                gain += times_conjugate(entry, get(linear.gram, at))[0]
            put(linear.step, t * size + f, step)
            kept, at = get(small, t * streams + t)[0], t * LANES
            variance = maximum(kept, TINY) * root * root
            gain = if_less(kept, 0.5, 1.0 - kept, gain)
            store(linear.variance, at, load(linear.variance, at) + variance * (1 / size))
            store(linear.gain, at, load(linear.gain, at) + gain * (1 / size))


@routine
def predict(linear: Linear, antenna: int, spectrum: np.ndarray) -> Any:
    """Writes the posterior spectrum of one antenna's noiseless samples; returns their variance."""
    size, streams = linear.mirror.size, linear.root.size // LANES
    variance = zero = splat(spectrum, 0.0)
    for f in range(size):
        mean = zero, zero
        for t in range(streams):
            gain = get(linear.response, (antenna * streams + t) * size + f)
            symbol = add(get(linear.prior, t * size + f), get(linear.step, t * size + f))
            mean = add(mean, product(gain, symbol))
            for u in range(streams):
                term = product(gain, get(linear.covariance, (f * streams + t) * streams + u))
                other = get(linear.response, (antenna * streams + u) * size + f)
                variance += times_conjugate(term, other)[0]
        put(spectrum, f, mean)
    return maximum(variance * (1 / size), 0.0)
