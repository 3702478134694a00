"""The linear channel: taps half a chip apart, under a sampling clock that drifts.

The taps hold the pulse, whatever it is. With one sample per chip, the pulse's edges alias
differently as the clock drifts, which taps a whole chip apart could not follow.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from sionna_qadc.dmg.receiver.shrinkage import shrunk, tap_gains
from sionna_qadc.dmg.receiver.windows import CORE, MARGIN, SIZE, cores_of, phasor, power

DRIFT_WINDOWS = 4  # fewer are too short to show a drift
_LAGS = np.arange(-2 * MARGIN, 2 * MARGIN)  # in half chips from the strongest path
_CLEAN = np.arange(-2 * 124, 2 * 124)  # where the CEF has no side lobes
_EMPTY = slice(2 * 800, 2 * 1300)  # beyond the margins, where only errors show
_SLOPE = (-2 * np.pi * np.fft.fftfreq(2 * SIZE, 0.5)).astype(np.float32).reshape(2, SIZE)
_DOUBT = 0.02  # holds back what the clock has not yet drifted far enough to show


class Filters(NamedTuple):
    """The channel in each of a span's windows, or in one that stands for all."""

    spectra: np.ndarray  # [R, W, S, SIZE]: from the spectrum of the chips to that of the samples
    gains: np.ndarray  # the same in power
    power: np.ndarray  # [R, W, 1]: of a sample


class Statistics(NamedTuple):
    """What a span's residual says about the channel."""

    cross: np.ndarray  # [R, W, S, SIZE]: its cross spectrum with the chips
    weights: np.ndarray  # [R, W]: its precision
    chips: np.ndarray  # [W]: their number
    colour: np.ndarray  # [SIZE]: their power spectrum, at any scale


class Response:
    """Window w is late by ``delay + drift * CORE * w`` chips.

    ``image`` is the transmitter's I/Q imbalance: it sends ``x + image * conj(x)``.
    """

    def __init__(self, antennas: int, samples_per_chip: int) -> None:
        self.samples_per_chip, self.image = samples_per_chip, 0j
        self.error = np.zeros((antennas, 1, 1), np.float32)  # the power of the taps' errors
        self._taps = np.zeros((antennas, 2 * SIZE), np.complex64)
        self._spectrum = np.zeros((antennas, 2, SIZE), np.complex64)
        self.delay, self.drift, self._windows = 0.0, 0.0, 1
        self._delays, self._ramps = np.zeros(1), np.ones((1, 2, SIZE), np.complex64)
        self._load()

    def retime(self, delay: float, drift: float, windows: int | None = None) -> None:
        """Sets the clock, for a span of so many ``windows``."""
        self.delay, self.drift, self._windows = delay, drift, windows or self._windows
        delays = delay + drift * CORE * np.arange(self._windows if drift else 1)
        if not np.array_equal(delays, self._delays):
            self._delays = delays
            self._ramps = phasor(_SLOPE * delays[:, None, None].astype(np.float32))
            self._load()

    def _seen(self, spectrum: np.ndarray) -> np.ndarray:
        both = spectrum[:, None] * self._ramps
        return both if self.samples_per_chip == 2 else 0.5 * (both[:, :, :1] + both[:, :, 1:])

    def _load(self) -> None:
        spectra = self._seen(self._spectrum)
        gains = power(spectra) / self.samples_per_chip
        self.filters = Filters(spectra, gains, gains.mean((2, 3))[..., None])

    def sent(self, chips: np.ndarray) -> np.ndarray:
        """The chips with their image."""
        return chips + self.image * chips.conj() if self.image else chips

    def output(self, spectra: np.ndarray) -> np.ndarray:
        """The noiseless samples [R, W, S * CORE] of chips with these ``spectra`` [W, SIZE]."""
        return cores_of(self.filters.spectra * spectra[:, None])

    def learn(self, statistics: Statistics) -> None:
        """One step in the taps and in the drift."""
        delay, drift = self.delay, self.drift
        if self._windows >= DRIFT_WINDOWS:
            delay, drift = self._better_clock(statistics)
        self._learn_taps(statistics)
        self._load()
        self.retime(delay, drift)

    def _learn_taps(self, statistics: Statistics) -> None:
        """A step towards the least squares, and back towards few taps."""
        cross, weights, count, colour = statistics
        total = (weights * count).sum(1, keepdims=True) + 1e-20
        weights = weights / total
        step = (cross * weights[..., None, None] * self._ramps.conj()).sum(1)
        if self.samples_per_chip == 1:
            overlap = weights * count * phasor(2 * np.pi * self._delays)
            step = _unfold(step, overlap.sum(1, keepdims=True))
        raw = self._taps + scipy.fft.ifft(step.reshape(len(step), -1))
        if cef := self._windows == 1:  # its side lobes fill the other lags
            lags, place = _CLEAN, _CLEAN.size // 4
            noise = np.partition(power(raw[:, lags]), place)[:, place, None] / np.float32(0.288)
        else:
            lags, noise = _LAGS, power(raw[:, _EMPTY]).mean(1, keepdims=True)
        taps, noise = raw[:, lags], noise + 1e-12
        gains = tap_gains(power(taps) / noise)
        change = -self._taps
        change[:, lags] += taps * gains
        step = scipy.fft.fft(change).reshape(step.shape)
        # Where the chips are far from white, a whole step would overshoot.
        size = power(step).sum((0, 1))
        pace = 1 if cef else 1 / max(float(size @ colour / (size.sum() * colour.mean() + 1e-30)), 1)
        self._taps += pace * change
        self._spectrum += pace * step
        self.error = noise[..., None] * (gains.sum() / 2)

    def _better_clock(self, statistics: Statistics) -> tuple[float, float]:
        """A Newton step in the drift, about the time at which the taps are best known."""
        cross, weights, count, _ = statistics
        change = self._seen(self._spectrum * (1j * _SLOPE))
        weights = weights * (2 / (SIZE * self.samples_per_chip))
        slope = ((change.conj() * cross).real.sum((2, 3)) * weights).sum(0)
        curvature = (power(change).sum((2, 3)) * weights).sum(0) * count + 1e-20
        time = CORE * np.arange(len(count))
        middle = np.average(time, weights=curvature)
        precision = curvature @ (time - middle) ** 2
        drift = float(shrunk(self.drift + slope @ (time - middle) / (precision + 1e8), precision))
        return self.delay - (drift - self.drift) * float(middle), drift


@functools.cache
def _shares() -> np.ndarray:
    """[2, SIZE]: how a first estimate is split between a frequency and its alias."""
    edge = np.clip((np.abs(_SLOPE / (2 * np.pi)) - 0.5) / 0.35 + 0.5, 0, 1)
    weight = np.cos(np.pi / 2 * edge) ** 4
    return weight / weight.sum(0)


def _unfold(step: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Splits a step [R, 2, SIZE] between each frequency and its alias, which overlap by [R, 1]."""
    shares, coupling = _shares(), np.stack([overlap, overlap.conj()], 1)
    others = shares[::-1]
    determinant = _DOUBT + _DOUBT**2 + shares * others * (1 - power(coupling))
    solved = (others + _DOUBT) * step - coupling * others * step[:, ::-1]
    return solved * (2 * (1 + _DOUBT) * shares / determinant)
