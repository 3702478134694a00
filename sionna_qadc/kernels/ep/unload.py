"""Takes one frame's beliefs out of the working memory of expectation propagation."""

import numpy as np

from sionna_qadc.kernels.ep.memory import Messages, Shape, Symbols, offset
from sionna_qadc.kernels.ep.problem import Problem, Result
from sionna_qadc.kernels.ep.settings import CAUTION, MOST_WIDENING, SURE_SHARE, TINY
from sionna_qadc.kernels.support.jit import pasted, routine
from sionna_qadc.kernels.support.simd import LANES, item


@routine
def _take(
    target: np.ndarray, start: int, width: int, source: np.ndarray, at: int, places: np.ndarray
) -> None:
    """Copies the row at index ``at``, whose entries are ``width`` reals, to a flat array."""
    for n in range(places.size):
        i = at + offset(item(places, n), width)
        target[np.uintp(start + width * n)] = item(source, i)
        if width > 1:
            target[np.uintp(start + width * n + 1)] = item(source, i + LANES)


@pasted
def _widening(symbols: Symbols, start: int, first: float) -> float:
    """The factor on a single carrier's variance, for the doubt that pooling it hides."""
    doubt = item(symbols.doubt, start)
    share = max(item(symbols.variance, start) / doubt, TINY) / SURE_SHARE
    weight = CAUTION * max(1 - np.sqrt(np.sqrt(share)), 0.0)
    return min(1 + weight * max(first / doubt - 1, 0.0), MOST_WIDENING)


@pasted
def _logits(
    problem: Problem,
    frame: int,
    lane: int,
    shape: Shape,
    places: np.ndarray,
    symbols: Symbols,
    logits: np.ndarray,
) -> None:
    points, length = len(problem.points), places.size
    priors = min(frame, len(problem.log_prior) - 1) * shape.streams * points * length
    first = frame * shape.streams * points * length
    for t in range(shape.streams):
        start, factor = t * shape.pitch * LANES, 0.5 if shape.real else 1.0
        if shape.single_carrier:
            factor /= _widening(symbols, start + lane, item(symbols.first, t * LANES + lane))
        weight = logits.dtype.type(factor)
        for n in range(length):
            at = 2 * start + offset(item(places, n), 2) + lane
            real, imag = item(symbols.estimate, at), item(symbols.estimate, at + LANES)
            precision = weight / item(symbols.doubt, start + item(places, n) + lane)
            for m in range(points):
                a, b = item(problem.points, 2 * m), item(problem.points, 2 * m + 1)
                i = (t * points + m) * length + n
                logit = (a * (real + real - a) + b * (imag + imag - b)) * precision
                if symbols.log_prior.size:
                    logit += item(problem.log_prior, priors + i)
                logits[np.uintp(first + i)] = logit


@routine
def unload(
    problem: Problem,
    frame: int,
    lane: int,
    shape: Shape,
    places: np.ndarray,
    messages: Messages,
    symbols: Symbols,
    result: Result,
) -> None:
    """Writes the beliefs of the frame in the given lane."""
    _logits(problem, frame, lane, shape, places, symbols, result.logits)
    if not result.noise.size:
        return
    length, row = places.size, shape.pitch * LANES
    for t in range(shape.streams):
        start = (frame * shape.streams + t) * length
        _take(result.symbols, 2 * start, 2, symbols.posterior, 2 * t * row + lane, places)
        _take(result.symbol_variance, start, 1, symbols.variance, t * row + lane, places)
    for r in range(shape.antennas):
        at, learned = frame * shape.antennas + r, messages.learned[r * LANES + lane]
        _take(result.samples, 2 * at * length, 2, messages.spectrum, 2 * r * row + lane, places)
        result.noise[2 * at] = messages.variance[r * LANES + lane] + learned
        result.noise[2 * at + 1] = learned
