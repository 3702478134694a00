"""Expectation propagation with one frame in each lane; ``spectrum/expectation.py`` is its twin."""

from typing import Any

import numpy as np

from sionna_qadc.kernels.ep.linear import add_antenna, add_mirror_image, clear, predict, solve
from sionna_qadc.kernels.ep.load import load_frames, transform
from sionna_qadc.kernels.ep.memory import Linear, Problem, Samples, Symbols, allocate, into_lanes
from sionna_qadc.kernels.ep.settings import (
    DOUBT,
    LEAST_CURVATURE,
    MOST_SAMPLE_SHARE,
    MOST_SYMBOL_SHARE,
    PREDICTION_LIMIT,
    SAMPLE_DAMPING,
    SYMBOL_DAMPING,
    TINY,
)
from sionna_qadc.kernels.support.fft import add, backward, get, put, scaled, subtract
from sionna_qadc.kernels.support.jit import kernel, routine
from sionna_qadc.kernels.support.memory import read_only
from sionna_qadc.kernels.support.score import cell_score, sqrt
from sionna_qadc.kernels.support.simd import (
    FLUSH_SUBNORMALS,
    LANES,
    load,
    maximum,
    minimum,
    splat,
    store,
    swap_float_mode,
)
from sionna_qadc.kernels.support.special import exp
from sionna_qadc.kernels.support.threads import in_threads


@routine
def _update_antenna(
    linear: Linear, samples: Samples, excess: np.ndarray, antenna: int, count: int, weight: float
) -> None:
    """The next message of one antenna's cells."""
    streams, work, start = excess.size // LANES, samples.work, antenna * count
    variance = predict(linear, antenna, work)
    backward(work, 0, linear.roots)
    power = noise = load(samples.mean_noise, antenna * LANES)
    for t in range(streams):
        energy = load(samples.energy, (antenna * streams + t) * LANES)
        variance, power = variance + energy * load(excess, t * LANES), power + energy
    old = load(samples.variance, antenna * LANES)
    share, limit = minimum(variance / old, MOST_SAMPLE_SHARE), PREDICTION_LIMIT * sqrt(power)
    rest = 1.0 / (1.0 - share)
    variance, curvature = minimum(variance * rest, limit * limit), splat(work, 0.0)
    own, other = rest * (1 / linear.mirror.size), rest * share
    for n in range(count):
        inverse = 1.0 / sqrt(0.5 * (variance + load(samples.noise, (start + n) * LANES)))
        bend = splat(work, 0.0)
        for i in range(2 * n * LANES, (2 * n + 2) * LANES, LANES):
            at = 2 * start * LANES + i
            mean = load(work, i) * own - load(samples.mean, at) * other
            mean = minimum(maximum(mean, 0.0 - limit), limit)
            first, second = cell_score(
                load(samples.lower, at), load(samples.upper, at), mean, inverse
            )
            store(work, i, mean)
            store(samples.slope, i, first)
            bend += second
        curvature += load(samples.weights, (start + n) * LANES) * bend
    inverse = 1.0 / maximum(0.25 * curvature, LEAST_CURVATURE / (variance + noise))
    for n in range(count):
        new = add(get(work, n), scaled(get(samples.slope, n), 0.5 * inverse))
        kept = scaled(get(samples.mean, start + n), 1 - weight)
        put(samples.mean, start + n, add(scaled(new, weight), kept))
    std = weight * sqrt(maximum(inverse - variance, noise)) + (1 - weight) * sqrt(old)
    store(samples.variance, antenna * LANES, std * std)


@routine
def _moments(
    symbols: Symbols, points: np.ndarray, stream: int, estimate: np.ndarray, at: int, precision: Any
) -> Any:
    """Writes one stream's logits and posterior means; returns its mean posterior variance."""
    length, zero = symbols.posterior.size // (2 * LANES), splat(estimate, 0.0)
    variance = zero
    for n in range(length):
        real, imag = scaled(get(estimate, at + n), 2.0 * precision)
        peak = zero - np.inf
        for m in range(len(points)):
            a, b, i = points[m, 0], points[m, 1], ((stream * len(points) + m) * length + n) * LANES
            logit = real * a + imag * b - precision * (a * a + b * b) + load(symbols.log_prior, i)
            store(symbols.logits, i, logit)
            store(symbols.weights, m * LANES, logit)
            peak = maximum(peak, logit)
        total, real, imag, spread = zero, zero, zero, zero
        for m in range(len(points)):
            weight = exp(load(symbols.weights, m * LANES) - peak)
            store(symbols.weights, m * LANES, weight)
            total += weight
            real, imag = real + weight * points[m, 0], imag + weight * points[m, 1]
        inverse = 1.0 / total
        real, imag = real * inverse, imag * inverse
        for m in range(len(points)):
            a, b = real - points[m, 0], imag - points[m, 1]
            spread += load(symbols.weights, m * LANES) * (a * a + b * b)
        put(symbols.posterior, n, (real, imag))
        variance += spread * inverse
    return variance * (1 / length)


@routine
def _update_stream(
    linear: Linear, symbols: Symbols, points: np.ndarray, stream: int, real: bool
) -> None:
    """The next message of one stream's constellation."""
    size, length = linear.mirror.size, symbols.posterior.size // (2 * LANES)
    estimate, at, start, lane = linear.step, stream * size, stream * length, stream * LANES
    backward(estimate, at, linear.roots)
    inverse = 1.0 / maximum(load(linear.gain, lane), TINY * TINY)
    for n in range(length):
        step = scaled(get(estimate, at + n), inverse * (1 / size))
        put(estimate, at + n, add(get(symbols.mean, start + n), step))
    doubt = load(linear.variance, lane) * inverse
    variance = _moments(symbols, points, stream, estimate, at, (0.5 if real else 1.0) / doubt)
    share = minimum(variance / doubt, MOST_SYMBOL_SHARE)
    kept, rest = share * doubt, 1.0 / (1.0 - share)
    store(symbols.excess, lane, maximum(variance - kept, 0.0))
    for n in range(length):
        new = subtract(get(symbols.posterior, n), scaled(get(estimate, at + n), share))
        old = scaled(get(symbols.mean, start + n), 1 - SYMBOL_DAMPING)
        put(symbols.mean, start + n, add(scaled(new, rest * SYMBOL_DAMPING), old))
    std = sqrt(maximum(kept * rest, DOUBT * minimum(doubt, DOUBT)))
    store(linear.root, lane, SYMBOL_DAMPING * std + (1 - SYMBOL_DAMPING) * load(linear.root, lane))


@routine
def _iterate(
    problem: Problem, linear: Linear, samples: Samples, symbols: Symbols, first: bool, real: bool
) -> None:
    _, antennas, count, _ = problem.lower.shape
    _, streams, _, length = problem.log_prior.shape
    for t in range(streams):
        at = t * linear.mirror.size
        transform(linear.prior, at, symbols.mean, t * length, length, linear.roots)
    if problem.upper.size:
        solve(linear)
    if problem.upper.size or first:
        clear(linear.gram, 0, linear.gram.size // LANES)
        clear(linear.matched, 0, linear.matched.size // LANES)
        for antenna in range(antennas):
            if problem.upper.size:
                weight = 1.0 if first else SAMPLE_DAMPING
                _update_antenna(linear, samples, symbols.excess, antenna, count, weight)
            transform(samples.work, 0, samples.mean, antenna * count, count, linear.roots)
            add_antenna(
                linear, antenna, samples.work, 1.0 / load(samples.variance, antenna * LANES)
            )
        if real:
            add_mirror_image(linear.gram, linear.mirror)
            add_mirror_image(linear.matched, linear.mirror)
    solve(linear)
    for t in range(streams):
        _update_stream(linear, symbols, problem.points, t, real)


@kernel
def detect(
    problem: Problem,
    groups: np.ndarray,
    linear: Linear,
    samples: Samples,
    symbols: Symbols,
    iterations: int,
    real: bool,
    out: np.ndarray,
) -> None:
    """Writes the posterior logits of the given groups of LANES frames to ``out`` [B, T M N]."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    _, streams, _, length = problem.log_prior.shape
    for group in groups:
        first = group * LANES
        load_frames(problem, first, linear, samples)
        into_lanes(symbols.log_prior, 0, problem.log_prior, first, 0, out.shape[1])
        clear(linear.gram, 0, linear.gram.size // LANES)
        clear(linear.matched, 0, linear.matched.size // LANES)
        clear(linear.step, 0, linear.step.size // LANES)
        clear(symbols.excess, 0, streams)
        for t in range(streams):
            variance = _moments(symbols, problem.points, t, linear.step, 0, splat(out, 0.0))
            store(linear.root, t * LANES, sqrt(maximum(variance, TINY)))
            for n in range(length):
                put(symbols.mean, t * length + n, get(symbols.posterior, n))
        for iteration in range(iterations):
            _iterate(problem, linear, samples, symbols, iteration == 0, real)
        for lane in range(min(LANES, len(out) - first)):
            for i in range(out.shape[1]):
                out[first + lane, i] = symbols.logits[i * LANES + lane]
    swap_float_mode(mode)


def propagate(
    problem: Problem, size: int, iterations: int, real: bool, threads: int | None = None
) -> np.ndarray:
    """Posterior logits [B, T, M, N], with FFTs of the given size."""
    problem = Problem._make(read_only(*problem))
    out = np.empty_like(problem.log_prior)

    def work(groups: np.ndarray) -> None:
        detect(
            problem, groups, *allocate(problem, size), iterations, real, out.reshape(len(out), -1)
        )

    in_threads(work, -(-len(out) // LANES), threads)
    return out
