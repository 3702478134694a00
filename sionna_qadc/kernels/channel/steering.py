"""Plane waves through both ends' beams; ``AnalogBeamformer`` has its twin.

Only the paths that a draw has are worked on, and their array responses never leave the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.channel.arrays import rails, result
from sionna_qadc.kernels.channel.beams import Memory, add_paths, allocate, clear, find_beams, inner
from sionna_qadc.kernels.channel.random import phasor
from sionna_qadc.kernels.support.jit import kernel, routine
from sionna_qadc.kernels.support.memory import read_only, round_up, scratch
from sionna_qadc.kernels.support.simd import LANES, item, load, store
from sionna_qadc.kernels.support.threads import in_threads


class End(NamedTuple):
    """One end of the link."""

    directions: np.ndarray  # [B, 2, P]: azimuth and elevation in radians
    positions: np.ndarray  # [N, 2]: y and z in wavelengths
    start: np.ndarray
    settings: tuple[float, int, int]


class _Array(NamedTuple):
    memory: Memory
    layout: np.ndarray  # [3, padded]: y, z, and 1 where there is an element
    angles: np.ndarray  # [2, padded paths]
    seen: np.ndarray  # [P, count, 2]: each path's weighted signature through each beam


@routine
def _steer(
    array: _Array,
    directions: np.ndarray,
    present: np.ndarray,
    weights: np.ndarray,
    beams: np.ndarray,
) -> None:
    memory, layout, angles = array.memory, array.layout, array.angles
    paths, padded, apart, count = memory.paths, layout.shape[1], angles.shape[1], len(present)
    for k in range(count):
        angles[0, k], angles[1, k] = directions[0, present[k]], directions[1, present[k]]
    for k in range(0, count, LANES):
        level, up = phasor(load(angles, apart + k) * (0.5 / math.pi))
        store(angles, k, level * phasor(load(angles, k) * (0.5 / math.pi))[1])
        store(angles, apart + k, up)
    for k in range(count):
        aside, rise = item(angles, k), item(angles, apart + k)
        for n in range(0, len(beams), LANES):
            cosine, sine = phasor(load(layout, n) * aside + load(layout, padded + n) * rise)
            weight = load(layout, 2 * padded + n) * item(weights, k)
            store(paths, 2 * k * padded + n, weight * cosine)
            store(paths, (2 * k + 1) * padded + n, weight * sine)
    clear(memory.covariance)
    add_paths(memory, count)
    find_beams(memory, beams)
    for k in range(count):
        for beam in range(memory.beams):
            array.seen[k, beam, 0], array.seen[k, beam, 1] = inner(memory.vectors, beam, paths, k)


@kernel
def _steer_both(
    gain: np.ndarray,
    arrival: np.ndarray,
    departure: np.ndarray,
    frames: np.ndarray,
    rx: _Array,
    tx: _Array,
    present: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    rx_beams: np.ndarray,
    tx_beams: np.ndarray,
) -> None:
    _, num_rx_rf, num_tx_rf, size = out.shape
    for frame in frames:
        count = 0
        for path in range(size // 2):
            real, imag = np.float64(gain[frame, path, 0]), np.float64(gain[frame, path, 1])
            weights[count], present[count] = math.sqrt(real * real + imag * imag), path
            count += weights[count] > 1e-30
        _steer(rx, arrival[frame], present[:count], weights, rx_beams[frame])
        _steer(tx, departure[frame], present[:count], weights, tx_beams[frame])
        for t in range(num_tx_rf):
            for k in range(count):
                # Both ends' signatures carry the weight, which the gain replaces.
                unit = 1 / np.float64(weights[k]) ** 2
                a, b = gain[frame, present[k], 0] * unit, gain[frame, present[k], 1] * unit
                c, d = tx.seen[k, t, 0], -tx.seen[k, t, 1]
                tx.seen[k, t, 0], tx.seen[k, t, 1] = a * c - b * d, a * d + b * c
            for r in range(num_rx_rf):
                row = out[frame, r, t]
                for at in range(size):
                    row[at] = 0
                for k in range(count):
                    a, b = rx.seen[k, r, 0], rx.seen[k, r, 1]
                    c, d = tx.seen[k, t, 0], tx.seen[k, t, 1]
                    row[2 * present[k]], row[2 * present[k] + 1] = a * c - b * d, a * d + b * c


def steer(
    gain: np.ndarray, rx: End, tx: End, threads: int | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paths between the RF chains, [B, rx, tx, P], and the receive and transmit beams."""
    dtype, (batch, num_paths) = gain.real.dtype, gain.shape
    out = result(gain.dtype, batch, rx.start.shape[1], tx.start.shape[1], num_paths)
    beams = [result(gain.dtype, batch, *end.start.shape) for end in (rx, tx)]
    inputs = read_only(rails(gain), rx.directions, tx.directions)
    outputs = rails(out).reshape(*out.shape[:-1], 2 * num_paths), *map(rails, beams)

    def array_of(end: End, sign: int) -> _Array:
        memory = allocate(dtype, num_paths, end.start, end.settings)
        layout, size = scratch(dtype, 3, memory.moduli.size), len(end.positions)
        layout[:2, :size], layout[2, :size] = sign * end.positions.T, 1
        angles = scratch(dtype, 2, round_up(num_paths, LANES))
        return _Array(memory, layout, angles, scratch(dtype, num_paths, end.start.shape[1], 2))

    def work(frames: np.ndarray) -> None:
        lists = np.empty(num_paths, np.int64), np.empty(num_paths, dtype)
        # A transmitter's signature is the conjugate of its response.
        _steer_both(*inputs, frames, array_of(rx, 1), array_of(tx, -1), *lists, *outputs)

    in_threads(work, batch, threads)
    return out, *beams  # type: ignore[return-value]
