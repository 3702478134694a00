"""The first track of phase and clock along a span, from the guards among its equalized chips."""

import functools

import numpy as np
import scipy.fft

from sionna_qadc.dmg.format.preamble import GUARD, rotated
from sionna_qadc.dmg.receiver.carrier import Carrier
from sionna_qadc.dmg.receiver.response import DRIFT_WINDOWS, Response
from sionna_qadc.dmg.receiver.samples import Samples
from sionna_qadc.dmg.receiver.symbols import Symbols
from sionna_qadc.dmg.receiver.windows import CORE, power

MOST_DRIFT = 100e-6  # the standard allows 40 ppm between two devices
_REACH = GUARD.size // 2  # the chips on either side of a guard in which it is looked for
_FINE = 4  # lags per chip
_TRIALS, _MOST_TRIALS = 64, 200  # drifts for each chip at the last guard, and in either direction
_EVIDENCE = 4.0  # the gain in log-likelihood that a drift must bring
_MATCHED = rotated(GUARD).conj() / GUARD.size


def follow_guards(
    chips: np.ndarray,
    doubt: np.ndarray,
    symbols: Symbols,
    samples: Samples,
    carrier: Carrier,
    response: Response,
) -> None:
    """Corrects ``carrier`` and ``response``, from ``chips`` [W, CORE] of variance ``doubt``."""
    guards, flat = symbols.guards[symbols.guards < chips.size], chips.ravel()
    guards = guards[samples.present.ravel()[(guards + _REACH) * response.samples_per_chip] > 0]
    if not guards.size:
        return
    precision, drift = 2 * GUARD.size / doubt[guards // CORE, 0], 0.0
    if len(chips) >= DRIFT_WINDOWS:
        time = guards + (GUARD.size - CORE) / 2  # from where the taps were measured
        correlations = _correlations(flat, guards)
        count = min(int(MOST_DRIFT * _TRIALS * chips.size), _MOST_TRIALS)
        drifts = np.arange(-count, count + 1) * (MOST_DRIFT / count)
        scores = _between(np.abs(correlations), drifts[:, None] * time) @ precision
        drift = float(drifts[np.argmax(scores)]) * (scores.max() - scores[count] > _EVIDENCE)
    if drift:
        response.retime(response.delay, response.drift + drift)
        gains = _between(correlations, drift * time)
    else:
        gains = flat[guards[:, None] + np.arange(GUARD.size)] @ _MATCHED
    angles = np.cumsum(np.angle(np.append(gains[0], gains[1:] * gains[:-1].conj())), dtype=float)
    carrier.follow(guards + GUARD.size // 2, angles, precision * np.minimum(power(gains), 1))


@functools.cache
def _filter() -> np.ndarray:
    return scipy.fft.fft(rotated(GUARD), GUARD.size + 2 * _REACH).conj() * (_FINE / GUARD.size)


def _correlations(chips: np.ndarray, guards: np.ndarray) -> np.ndarray:
    """[guards, lags]: each one's gain at lags from -_REACH, in steps of 1 / _FINE."""
    half = GUARD.size // 2 + _REACH
    near = chips.take(guards[:, None] + np.arange(-_REACH, 2 * half - _REACH), mode="clip")
    spectra, wide = scipy.fft.fft(near) * _filter(), np.zeros((len(near), 2 * half * _FINE), "F")
    wide[:, :half], wide[:, -half:] = spectra[:, :half], spectra[:, half:]
    return scipy.fft.ifft(wide)[:, : 2 * _REACH * _FINE]


def _between(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """``values`` [guards, lags] at ``lags`` [..., guards] in chips, by a parabola."""
    place = (lags + _REACH) * _FINE
    index, row = np.rint(place).astype(int), np.arange(len(values))
    low, middle, high = (values[row, index + shift] for shift in (-1, 0, 1))
    rest = place - index
    return middle + 0.5 * rest * (high - low + rest * (high + low - 2 * middle))
