"""The first track of phase and clock along a span, from the guards among its equalized chips."""

import functools

import numpy as np
import scipy.fft

from sionna_qadc.dmg.format.preamble import GUARD, rotated
from sionna_qadc.dmg.receiver.carrier import Carrier
from sionna_qadc.dmg.receiver.response import Response
from sionna_qadc.dmg.receiver.windows import CORE, power

MOST_DRIFT = 100e-6  # the standard allows 40 ppm between two devices
_REACH = GUARD.size // 2  # the chips on either side of a guard in which it is looked for
_FINE = 8  # lags per chip
_TRIALS = 8  # drifts for each of those lags, at the last guard
_EVIDENCE = 3.0  # the gain in log-likelihood that a drift must bring


@functools.cache
def _matched() -> np.ndarray:
    return scipy.fft.fft(np.pad(rotated(GUARD), _REACH)).conj() * np.float32(_FINE / GUARD.size)


def _correlations(chips: np.ndarray, guards: np.ndarray) -> np.ndarray:
    """[guards, lags]: each one's gain at lags from -_REACH, in steps of 1 / _FINE."""
    size = GUARD.size + 2 * _REACH
    spectra = scipy.fft.fft(np.pad(chips, _REACH)[guards[:, None] + np.arange(size)]) * _matched()
    wide = np.zeros((len(guards), _FINE * size), np.complex64)
    wide[:, : size // 2], wide[:, -size // 2 :] = spectra[:, : size // 2], spectra[:, size // 2 :]
    return scipy.fft.ifft(wide)[:, np.arange(-_REACH * _FINE, _REACH * _FINE + 1)]


def _between(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """``values`` [guards, lags] at ``lags`` [..., guards] in chips, by a parabola."""
    place = (lags + _REACH) * _FINE
    index, row = np.rint(place).astype(int), np.arange(len(values))
    low, middle, high = (values[row, index + shift] for shift in (-1, 0, 1))
    rest = place - index
    return middle + 0.5 * rest * (high - low + rest * (high + low - 2 * middle))


def follow_guards(
    chips: np.ndarray,
    guards: np.ndarray,
    variance: np.ndarray,
    carrier: Carrier,
    response: Response,
) -> None:
    """Corrects ``carrier`` and ``response``; the chips at each of ``guards`` have ``variance``."""
    if not guards.size:
        return
    gains, precision = _correlations(chips, guards), 2 * GUARD.size / variance
    time = guards + (GUARD.size - CORE) / 2  # from where the taps were measured
    count = int(MOST_DRIFT * np.abs(time).max() * _FINE * _TRIALS)
    drifts = np.linspace(-MOST_DRIFT, MOST_DRIFT, 2 * min(count, 200) + 3)
    scores = _between(np.abs(gains), drifts[:, None] * time) @ precision
    drift = drifts[np.argmax(scores)] * (scores.max() - scores[len(scores) // 2] > _EVIDENCE)
    response.drift += float(drift)
    found = _between(gains, drift * time)
    precision = precision * np.minimum(power(found), 1)
    carrier.follow(guards + GUARD.size // 2, np.unwrap(np.angle(found)), precision)
