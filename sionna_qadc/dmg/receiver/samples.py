"""A span's samples, as a likelihood of the ADC's input."""

from typing import NamedTuple, Self

import numpy as np

from sionna_qadc.dmg.receiver.stream import Stream
from sionna_qadc.dmg.receiver.windows import CORE
from sionna_qadc.kernels.dmg.cells import score_rows

_LEAST_CURVATURE = 1e-3  # of a saturated ADC, relative to an ideal one


class Score(NamedTuple):
    """The log-likelihood about some input, as a parabola."""

    error: np.ndarray  # [R, W, S * CORE]: the step to its peak
    precision: np.ndarray  # [R, W, 1]: its mean curvature in a complex sample
    curvature: np.ndarray  # that in each rail; it broadcasts to [R, W, 2 * S * CORE]


class Samples(NamedTuple):
    """``values`` [R, W, S * CORE]. Behind an ADC, ``bounds`` holds those of their rails."""

    values: np.ndarray
    present: np.ndarray  # [W, S * CORE]: 0 beyond the recording or the packet, and 1 elsewhere
    filled: np.ndarray  # [W, 1]: its mean
    bounds: tuple[np.ndarray, ...]

    @classmethod
    def read(cls, stream: Stream, first: int, windows: int, end: int, exact: bool) -> Self:
        """Without ``exact``, an ADC's levels pass for the samples themselves."""
        shape = stream.recording.antennas, windows, -1
        last = first + windows * CORE * stream.samples_per_chip
        values, present = stream.read(first, last), np.zeros(last - first, np.float32)
        low, high = max(-first, 0), max(min(end, stream.recording.length) - first, 0)
        present[low:high] = 1
        bounds: tuple[np.ndarray, ...] = ()
        if exact and stream.converter is not None:
            lower, upper = stream.converter.bounds(values)
            for absent in (slice(2 * low), slice(2 * high, None)):
                lower[:, absent], upper[:, absent] = -np.inf, np.inf
            bounds = lower.reshape(shape), upper.reshape(shape)
        rows = present.reshape(windows, -1)
        return cls(values.reshape(shape), rows, rows.mean(1, keepdims=True), bounds)

    def score(self, mean: np.ndarray, variance: np.ndarray) -> Score:
        """About an input of this ``mean`` and ``variance`` [R, W, 1]."""
        if not self.bounds:
            return Score((self.values - mean) * self.present, 1 / variance, 2 / variance)
        lower, upper = self.bounds
        slope, curvature = score_rows(lower, upper, mean.view(np.float32), np.sqrt(0.5 * variance))
        precision = curvature.mean(2, keepdims=True) / (2 * self.filled + 1e-6)
        precision = np.maximum(precision, _LEAST_CURVATURE / variance)
        slope *= 0.5 / precision
        return Score(slope.view(np.complex64), precision, curvature)
