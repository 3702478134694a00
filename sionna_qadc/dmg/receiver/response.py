"""The linear channel: taps half a chip apart, under a sampling clock that drifts.

The taps hold the pulse, whatever it is. With one sample per chip, the pulse's edges alias
differently as the clock drifts, which taps a whole chip apart could not follow.
"""

import functools

import numpy as np
import scipy.fft

from sionna_qadc.dmg.receiver.shrinkage import shrunk, tap_gains
from sionna_qadc.dmg.receiver.windows import CORE, MARGIN, SIZE, phasor, power

_LAGS = np.arange(-2 * 128, 2 * MARGIN)  # in half chips from the strongest path
_CLEAN = np.abs(_LAGS) < 2 * 124  # where the CEF has no side lobes
_EMPTY = np.arange(-2 * 480, -2 * 160)  # too early for a path, so only errors show here
_FREQUENCY = np.fft.fftfreq(2 * SIZE, 0.5).astype(np.float32).reshape(2, SIZE)  # per chip
_DOUBT = 0.02  # holds back what the clock has not yet drifted far enough to show


@functools.cache
def _shares() -> np.ndarray:
    """[2, SIZE]: how a first estimate is split between a frequency and its alias."""
    edge = np.clip((np.abs(_FREQUENCY) - 0.5) / 0.35 + 0.5, 0, 1)
    weight = np.cos(np.pi / 2 * edge) ** 4
    return (weight / weight.sum(0)).astype(np.float32)


class Response:
    """Window w is late by ``delay + drift * CORE * w`` chips.

    ``image`` is the transmitter's I/Q imbalance: it sends ``x + image * conj(x)``.
    """

    def __init__(self, antennas: int, samples_per_chip: int) -> None:
        self.samples_per_chip = samples_per_chip
        self.spectrum = np.zeros((antennas, 2, SIZE), np.complex64)
        self.error = np.zeros((antennas, 1, 1), np.float32)  # the power of the taps' errors
        self.delay, self.drift, self.image = 0.0, 0.0, 0j

    def _delays(self, windows: int) -> np.ndarray:
        return self.delay + self.drift * CORE * np.arange(windows if self.drift else 1)

    def ramps(self, windows: int) -> np.ndarray:
        """[W or 1, 2, SIZE]: the spectrum of each window's delay."""
        return phasor(_FREQUENCY * (-2 * np.pi * self._delays(windows)[:, None, None]).astype("f"))

    def seen(self, ramps: np.ndarray, spectrum: np.ndarray | None = None) -> np.ndarray:
        """[R, W or 1, S, SIZE]: from the spectrum of the chips to that of the samples."""
        both = (self.spectrum if spectrum is None else spectrum)[:, None] * ramps
        return both if self.samples_per_chip == 2 else 0.5 * (both[:, :, :1] + both[:, :, 1:])

    def sent(self, chips: np.ndarray) -> np.ndarray:
        """The chips with their image."""
        return chips + self.image * chips.conj() if self.image else chips

    def learn_taps(
        self, ramps: np.ndarray, chips: np.ndarray, cross: np.ndarray, weights: np.ndarray
    ) -> None:
        """One step towards the least squares, and back towards few taps.

        ``chips`` [W, SIZE] is the chips' power spectrum, ``cross`` [R, W, S, SIZE] the cross
        spectrum of the residual with them, and ``weights`` [R, W] each window's weight.
        """
        energy = weights * (chips.mean(1) * CORE / SIZE)
        total = energy.sum(1)[:, None, None] + 1e-20
        step = (cross * ramps.conj() * weights[..., None, None]).sum(1) / total
        if self.samples_per_chip == 1:
            turns = phasor(2 * np.pi * self._delays(len(chips)))
            step = _unfold(step, (energy * turns).sum(1)[:, None] / total[:, 0])
        first = not self.spectrum.any()
        old, new = (scipy.fft.ifft(s.reshape(len(s), -1)) for s in (self.spectrum, step))
        new += old
        noise = power(new[:, _EMPTY]).mean(1, keepdims=True) + 1e-20
        taps = new[:, _LAGS] * (_CLEAN if first else 1)
        gains = tap_gains(power(taps) / noise)
        new[:] = 0
        new[:, _LAGS] = taps * gains
        step = scipy.fft.fft(new).reshape(step.shape) - self.spectrum
        # Where the chips are far from white, a whole step would overshoot.
        change, colour = power(step).sum((0, 1)), weights.sum(0) @ chips
        overshoot = change @ colour / (change.sum() * colour.mean() + 1e-30)
        self.spectrum += step / np.float32(1 if first else max(overshoot, 1))
        self.error = (noise * gains.sum() / 2)[..., None].astype(np.float32)

    def learn_drift(
        self, ramps: np.ndarray, chips: np.ndarray, cross: np.ndarray, weights: np.ndarray
    ) -> None:
        """A Newton step in the drift; the arguments are those of :meth:`learn_taps`."""
        change = self.seen(ramps, self.spectrum * (-2j * np.pi * _FREQUENCY))
        scale = 2 / (SIZE * self.samples_per_chip)
        slope = scale * ((change.conj() * cross).real.sum((2, 3)) * weights).sum(0)
        curvature = ((power(change).sum(2) * chips).sum(2) * weights).sum(0) * scale * CORE / SIZE
        time = CORE * np.arange(len(chips))
        middle = np.average(time, weights=curvature + 1e-20)
        precision = curvature @ (time - middle) ** 2 + 1e-20
        drift = float(shrunk(self.drift + slope @ (time - middle) / precision, precision))
        self.delay -= (drift - self.drift) * middle
        self.drift = drift


def _unfold(step: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Splits a step [R, 2, SIZE] between each frequency and its alias, which overlap by [R, 1]."""
    own, other = _shares()
    determinant = (own + _DOUBT) * (other + _DOUBT) - own * other * power(overlap)
    first = own * ((other + _DOUBT) * step[:, 0] - overlap * other * step[:, 1])
    second = other * ((own + _DOUBT) * step[:, 1] - overlap.conj() * own * step[:, 0])
    return np.stack([first, second], 1) * (2 * (1 + _DOUBT) / determinant)[:, None]
