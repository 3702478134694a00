"""The log-likelihood of every hypothesis, for a block of samples.

A run is a stretch of samples with the same noise and the same active taps. A long run, such as the
middle of a frame, gets a table of each rail's term by ADC cell. At the edges a run ends with every
non-zero tap, and the short ones are evaluated sample by sample.
"""

import math
from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.memory import scratch
from sionna_qadc.kernels.support.simd import (
    LANES,
    WIDE,
    item,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
)
from sionna_qadc.kernels.taps.batch import MOST_BYTES, Batch
from sionna_qadc.kernels.taps.rails import Rails, add_terms, allocate_rails

NO_TAP = 63
_ACTIVE, _RUN = 0, 1


class Metrics(NamedTuple):
    """One thread's memory."""

    rails: Rails
    digits: np.ndarray  # the tap or NO_TAP of each digit of a hypothesis, least significant first
    table: np.ndarray  # [hypotheses / WIDE, C, rails, WIDE]; flat, and empty if too large
    weak_before: np.ndarray  # [L + 1, R]: the weak power at smaller delays
    run_start: np.ndarray  # [S]
    run_stop: np.ndarray  # [S]
    current: np.ndarray  # a bit for each tap in the means; the run that the rest is for


def allocate_metrics(batch: Batch, hypotheses: int) -> Metrics:
    """Memory for frames of up to ``hypotheses`` hypotheses."""
    dtype, (_, antennas, num_taps) = batch.no.dtype, batch.weak.shape
    rails, cells, tiles = 2 * antennas, batch.edges.shape[2], -(-hypotheses // WIDE)
    samples = batch.log_prior.shape[2] + num_taps - 1
    if tiles * cells * rails * WIDE * dtype.itemsize > MOST_BYTES or cells > samples:
        cells = 0
    return Metrics(
        allocate_rails(dtype, rails, hypotheses),
        np.empty(NO_TAP, np.int64),
        scratch(dtype, tiles * cells * rails * WIDE),
        np.zeros((num_taps + 1, antennas)),
        np.empty(samples, np.int64),
        np.empty(samples, np.int64),
        np.empty(2, np.int64),
    )


@routine
def start_frame(batch: Batch, frame: int, metrics: Metrics) -> None:
    """Finds the frame's runs. The caller sets ``metrics.digits``."""
    (_, antennas, num_taps), symbols = batch.weak.shape, batch.log_prior.shape[2]
    before, starts, stops = metrics.weak_before, metrics.run_start, metrics.run_stop
    # At first, `stops` marks the taps that matter.
    for delay in range(num_taps):
        stops[delay] = 0
        for antenna in range(antennas):
            power = item(batch.weak, (frame * antennas + antenna) * num_taps + delay)
            before[delay + 1, antenna] = before[delay, antenna] + power
            stops[delay] |= power != 0
    for tap in range(batch.num_taps[frame]):
        stops[batch.delays[frame, tap]] = 1
    start = 0
    for time in range(starts.size):
        if (time < num_taps and stops[time]) or (time >= symbols and stops[time - symbols]):
            start = time
        starts[time] = start
    stop = stops.size
    for time in range(stops.size - 1, -1, -1):
        stops[time] = stop
        if starts[time] == time:
            stop = time
    metrics.current[_ACTIVE] = metrics.current[_RUN] = -1


@inline
def _fill_means(batch: Batch, frame: int, active: int, size: int, metrics: Metrics) -> None:
    (_, places, vectors, count), rails = batch.means.shape, metrics.rails
    for rail in range(count):
        radius, first = 1e-30, frame * places * vectors * count + rail
        for tap in range(batch.num_taps[frame]):
            largest = 0.0
            for k in range(vectors if active >> tap & 1 else 0):
                largest = max(largest, abs(item(batch.means, first + (tap * vectors + k) * count)))
            radius += largest
        rails.radius[rail] = radius
        means, filled, digit, unit = rails.means[rail], 1, 0, 1.0 / rails.radius[rail]
        store(means, 0, 0.0)
        while filled < size:
            tap = item(metrics.digits, digit)
            counts = active >> tap & 1
            source, weight = first + counts * tap * vectors * count, splat(means, counts * unit)
            for i in range(0, filled, LANES):
                earlier = load(means, i)
                for k in range(vectors):  # below a whole vector, each store mends the one before
                    term = weight * item(batch.means, source + k * count)
                    store(means, k * filled + i, earlier + term)
            filled, digit = filled * vectors, digit + 1


@inline
def _start_run(batch: Batch, frame: int, time: int, size: int, metrics: Metrics) -> None:
    (_, antennas, num_taps), symbols = batch.weak.shape, batch.log_prior.shape[2]
    active = 0
    for tap in range(batch.num_taps[frame]):
        if 0 <= time - batch.delays[frame, tap] < symbols:
            active |= 1 << tap
    if active != metrics.current[_ACTIVE]:
        metrics.current[_ACTIVE] = active
        _fill_means(batch, frame, active, size, metrics)
    newest, oldest = min(time + 1, num_taps) * antennas, max(time + 1 - symbols, 0) * antennas
    inverse_std, before = metrics.rails.inverse_std, metrics.weak_before
    for i in range(antennas):
        weak = item(before, newest + i) - item(before, oldest + i)
        inverse = math.sqrt(2.0 / (item(batch.no, frame * antennas + i) + weak))
        inverse_std[np.uintp(i)] = inverse_std[np.uintp(antennas + i)] = inverse


@inline
def _fill_table(batch: Batch, size: int, metrics: Metrics) -> None:
    rails, cells, count = metrics.rails, batch.edges.shape[2], batch.means.shape[3]
    tile = cells * count * WIDE
    for i in range(0, (size + WIDE - 1) // WIDE * tile, LANES):
        store(metrics.table, i, 0.0)
    for cell in range(cells):
        for rail in range(count):
            rails.lower[rail] = batch.edges[0, rail, cell]
            rails.upper[rail] = batch.edges[1, rail, cell]
        add_terms(rails, cells > 0, size, metrics.table, cell * count * WIDE, np.intp(WIDE), tile)


@inline
def _look_up(
    batch: Batch, source: int, count: int, size: int, metrics: Metrics, out: np.ndarray, at: int
) -> None:
    _, rails, samples = batch.cells.shape
    # One tile of the table at a time, which stays in the first-level cache for all samples.
    for i in range(0, size, WIDE):
        for n in range(count):
            total, row, cell = splat_wide(out, 0.0), i * batch.edges.shape[2] * rails, source + n
            for _ in range(rails):
                total += load_wide(metrics.table, row + item(batch.cells, cell) * (rails * WIDE))
                row, cell = row + WIDE, cell + samples
            store(out, at + n * stride_of(size) + i, total)


@inline
def _evaluate(
    batch: Batch, source: int, size: int, metrics: Metrics, out: np.ndarray, at: int
) -> None:
    rails, cells, samples = metrics.rails, batch.edges.shape[2], metrics.run_start.size
    for rail in range(batch.means.shape[3]):
        if cells:
            cell = rail * cells + item(batch.cells, source + rail * samples)
            lower, upper = item(batch.edges, cell), item(batch.edges, batch.edges.size // 2 + cell)
        else:
            lower = upper = item(batch.samples, source + rail * samples)
        rails.lower[np.uintp(rail)], rails.upper[np.uintp(rail)] = lower, upper
    add_terms(rails, cells > 0, size, out, at, np.intp(0), np.intp(WIDE))


@inline
def stride_of(size: int) -> int:
    """The distance between two samples' metrics. At a power of two they would evict each other."""
    return max(size, WIDE) + LANES


@routine
def fill_metrics(
    batch: Batch,
    frame: int,
    time: int,
    count: int,
    size: int,
    metrics: Metrics,
    out: np.ndarray,
    at: int,
) -> None:
    """Writes ``size`` metrics, at least LANES, for each of ``count`` samples from ``time``.

    Each sample takes ``stride_of(size)`` entries of ``out``. Past the last sample they are zero.
    """
    samples, end, stride = metrics.run_start.size, time + count, stride_of(size)
    while time < end:
        tabled = silent = False
        if time >= samples:
            silent = True
        else:
            start, stop = metrics.run_start[time], metrics.run_stop[time]
            tabled = metrics.table.size > 0 and 4 * (stop - start) > 5 * batch.edges.shape[2]
            if start != metrics.current[_RUN]:
                metrics.current[_RUN] = start
                _start_run(batch, frame, time, size, metrics)
                if tabled and metrics.current[_ACTIVE]:
                    _fill_table(batch, size, metrics)
            silent = metrics.current[_ACTIVE] == 0
        source, done = frame * batch.means.shape[3] * samples + time, 1
        if tabled and not silent:
            done = min(metrics.run_stop[time], end) - time
            _look_up(batch, source, done, size, metrics, out, at)
        else:
            for i in range(0, size, WIDE):
                store(out, at + i, splat_wide(out, 0.0))
            if not silent:
                _evaluate(batch, source, size, metrics, out, at)
        time, at = time + done, at + done * stride
