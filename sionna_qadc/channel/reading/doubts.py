"""Signs that an array is not a set of baseband taps."""

import numpy as np
import scipy.fft

from sionna_qadc.channel.reading.names import like_decibels

_FRAMES, _BLOCKS, _LEAST_TAPS = 64, 8, 32


def doubts_about(taps: np.ndarray) -> list[str]:
    """What speaks plainly against ``taps`` [frame, rx, tx, tap], and what to do about it."""
    taps = taps[:: -(-len(taps) // _FRAMES)]
    if like_decibels(taps):
        return [
            "The taps are real and nearly all negative, like values in dB. load_channel reads "
            "powers in dB from a variable whose name ends in _db."
        ]
    if taps.shape[-1] < _LEAST_TAPS // 2:
        return []
    taps = taps / np.abs(taps).max((1, 2, 3), keepdims=True)
    power = _profile(taps)
    if taps.shape[-1] >= _LEAST_TAPS and np.mean(_lack_decay(taps, power)) > 0.5:
        return [
            "The taps do not decay with delay. If they are a frequency response, use load_channel "
            'with "freq" in `axes`; otherwise check the order of `axes`.'
        ]
    if np.mean(_wrap_around(power)) > 0.5:
        return [
            "The taps rise again at their end, like precursors that an inverse FFT has wrapped "
            "around; they would act as a late echo. Roll them to the front, or give load_channel "
            "the frequency response."
        ]
    return []


def _profile(taps: np.ndarray) -> np.ndarray:
    power = np.sum(np.abs(taps) ** 2, (1, 2))
    return power / power.sum(-1, keepdims=True)


def _lack_decay(taps: np.ndarray, power: np.ndarray) -> np.ndarray:
    blocks = np.stack([part.mean(-1) for part in np.array_split(power, _BLOCKS, -1)])
    level = blocks.min(0) / blocks.max(0)
    peaked = power.max(-1) > 20 * power.mean(-1)
    # A frequency response may slope, but its transform is far more compact than it is.
    compact = np.sum(_profile(scipy.fft.ifft(taps)) ** 2, -1) > 4 * np.sum(power**2, -1)
    return ((level > 0.25) & ~peaked) | ((level > 0.01) & compact)


def _wrap_around(power: np.ndarray) -> np.ndarray:
    """Strong at the start, quiet late, and rising over the last taps."""
    size, peak = power.shape[-1], power.max(-1)
    quiet = np.median(power[:, size // 2 :], -1)
    before, end = power[:, -2], power[:, -1]
    rising = (end > 1e-3 * peak) & (end > 20 * quiet) & (before > 5 * quiet) & (before > end / 100)
    return rising & (power[:, :2].max(-1) > end)
