"""Adds each path to its nearest tap; ``channel/generation/pulses.py`` is its twin."""

import math

import numpy as np

from sionna_qadc.kernels.channel.arrays import rails, result
from sionna_qadc.kernels.support.jit import kernel
from sionna_qadc.kernels.support.memory import read_only
from sionna_qadc.kernels.support.threads import in_threads


@kernel
def _bin(
    gain: np.ndarray,
    position: np.ndarray,
    normalize: bool,
    frames: np.ndarray,
    valid: np.ndarray,
    out: np.ndarray,
) -> None:
    _, pairs, num_paths, _ = gain.shape
    half, num_taps = position.dtype.type(0.5), out.shape[2] // 2
    for frame in frames:
        check = energy = 0.0
        for pair in range(pairs):
            row, gains, places = out[frame, pair], gain[frame, pair], position[frame]
            for at in range(len(row)):
                row[at] = 0
            for path in range(num_paths):
                real, imag = gains[path, 0], gains[path, 1]
                place = places[min(pair, len(places) - 1), path]
                if real != 0 or imag != 0 or place - place != 0:
                    check += (real - real) + (imag - imag) + (place - place)  # NaN unless finite
                    if 0 <= place + half < num_taps:
                        tap = 2 * int(place + half)
                        a, b = np.float64(row[tap]), np.float64(row[tap + 1])
                        row[tap] += real
                        row[tap + 1] += imag
                        c, d = np.float64(row[tap]), np.float64(row[tap + 1])
                        energy += (c * c + d * d) - (a * a + b * b)
        valid[frame] = check == 0
        if normalize and energy > 0:
            factor = out.dtype.type(math.sqrt(pairs / energy))
            for pair in range(pairs):
                row = out[frame, pair]
                for at in range(len(row)):
                    row[at] *= factor


def nearest_taps(
    gain: np.ndarray, position: np.ndarray, num_taps: int, normalize: bool, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Taps [B, ..., L] for ``gain`` [B, ..., P], and whether each frame's paths are finite."""
    batch, *antennas, num_paths = gain.shape
    pairs = math.prod(antennas)
    shared = math.prod(position.shape[1:-1]) == 1
    position = np.broadcast_to(position, (batch, *position.shape[1:]) if shared else gain.shape)
    inputs = read_only(
        rails(gain).reshape(batch, pairs, num_paths, 2),
        position.reshape(batch, 1 if shared else pairs, num_paths),
    )
    out, valid = result(gain.dtype, batch, *antennas, num_taps), np.empty(batch, bool)
    rows = rails(out).reshape(batch, pairs, 2 * num_taps)
    in_threads(lambda frames: _bin(*inputs, normalize, frames, valid, rows), batch, threads)
    return out, valid
