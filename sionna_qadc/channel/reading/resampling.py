"""Brings sampled impulse responses [frame, rx, tx, tap] to a link's rate and timing."""

import warnings
from fractions import Fraction

import numpy as np
import scipy.signal

from sionna_qadc.channel.reading.containers.variable import MAX_VALUES
from sionna_qadc.core.checks import check_float

MAX_RATIO = 1000
# How far SciPy's filter reaches to each side, in samples of the lower rate.
_FILTER_REACH = 10
_FRAMES_AT_ONCE = 256


def at_bandwidth(
    taps: np.ndarray, sample_rate: float, bandwidth: float, onset_db: float | None
) -> np.ndarray:
    """``taps`` as a link of ``bandwidth`` Hz sees them, from their onset to their end."""
    ratio = check_float("bandwidth", bandwidth, positive=True) / sample_rate
    rates = f"`bandwidth` is {bandwidth:g} Hz, but `sample_rate` is {sample_rate:g} Hz"
    if not 1 / MAX_RATIO <= ratio <= MAX_RATIO:
        raise ValueError(f"{rates}: more than {MAX_RATIO} times apart. State both in Hz.")
    if ratio > 1.01:
        warnings.warn(
            f"{rates}. The channel is zero outside the measured band; lower `bandwidth`.",
            stacklevel=3,
        )
    taps = resample(taps, ratio)
    if onset_db is not None:
        taps = remove_leading_delay(taps, onset_db)
    return taps[..., : np.flatnonzero(taps.any((0, 1, 2)))[-1] + 1]


def resample(taps: np.ndarray, ratio: float) -> np.ndarray:
    """The same frequency response at ``ratio`` times the rate, within the narrower band.

    Each frame's strongest tap falls on a sample, as after a receiver's timing recovery.
    """
    up, down = Fraction(ratio).limit_denominator(MAX_RATIO).as_integer_ratio()
    if up == down:
        return taps
    reach = -(-_FILTER_REACH * max(up, down) // up)
    length = -(-(taps.shape[-1] + 2 * reach) * up // down)
    if taps[..., 0].size * length > 4 * MAX_VALUES:
        raise ValueError(
            f"Resampling by {ratio:g} gives more than {4 * MAX_VALUES:,} values. Check "
            "`sample_rate` and the link's `bandwidth`, or use fewer frames."
        )
    result = np.zeros((*taps.shape[:-1], length), complex)
    # Output samples coincide with every `down`-th input sample.
    shifts = -(_profile(taps).argmax(-1) + reach) % down
    for shift in np.unique(shifts):
        alike = np.flatnonzero(shifts == shift)
        first = -(-shift * up // down)
        padding = [(0, 0)] * 3 + [(reach + shift, reach + down)]
        for frames in np.array_split(alike, -(-alike.size // _FRAMES_AT_ONCE)):
            part = scipy.signal.resample_poly(np.pad(taps[frames], padding), up, down, axis=-1)
            result[frames] = part[..., first : first + length] * (down / up)
    return result


def remove_leading_delay(taps: np.ndarray, onset_db: float) -> np.ndarray:
    """Starts each frame at its first tap within ``onset_db`` of its strongest."""
    power = _profile(taps)
    onsets = (power >= power.max(-1, keepdims=True) * 10 ** (-onset_db / 10)).argmax(-1)
    result = np.zeros_like(taps)
    for onset in np.unique(onsets):
        frames = onsets == onset
        result[frames, ..., : taps.shape[-1] - onset] = taps[frames, ..., onset:]
    return result


def _profile(taps: np.ndarray) -> np.ndarray:
    return np.sum(np.abs(taps) ** 2, (1, 2))
