"""The likelihood of every hypothesis, for a block of samples.

A run is a stretch of samples with the same noise and the same active taps. A long run, such as the
middle of a frame, gets a table of each rail's term by ADC cell. At the edges a run ends with every
non-zero tap, and the short ones are evaluated sample by sample. Where the range of numbers allows,
a very long run's table holds probabilities, which saves an exponential per sample and hypothesis.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.memory import scratch
from sionna_qadc.kernels.support.simd import (
    LANES,
    WIDE,
    item,
    lane_max,
    lane_min,
    lane_sum,
    load,
    load_wide,
    maximum,
    minimum,
    splat,
    splat_wide,
    store,
    wide_max,
)
from sionna_qadc.kernels.support.special import exp
from sionna_qadc.kernels.taps.batch import MOST_BYTES, Batch
from sionna_qadc.kernels.taps.cells import find_cells
from sionna_qadc.kernels.taps.domain import peak_of
from sionna_qadc.kernels.taps.rails import Rails, add_terms, allocate_rails

NO_TAP = 63
_ACTIVE, _RUN, _FACTORS = 0, 1, 2
# A product of factors up to one starts here, so that it can fall far before it underflows.
_HEADROOM = 1e37
_MOST_NATS = 80.0


class Metrics(NamedTuple):
    """One thread's memory."""

    rails: Rails
    digits: np.ndarray  # the tap or NO_TAP of each digit of a hypothesis, least significant first
    table: np.ndarray  # [C * rails, stride]; flat, for the frames that it can hold
    cells: np.ndarray  # [R, 2 S]: those of the frame's samples
    rows: np.ndarray  # [rails]: where the table has the cells of one sample
    weak_before: np.ndarray  # [L + 1, R]: the weak power at smaller delays
    run_start: np.ndarray  # [S]
    run_stop: np.ndarray  # [S]
    peaks: np.ndarray  # [C * rails]: of the table's rows
    # A bit for each tap in the means; the run that the rest is for; whether the table holds factors
    current: np.ndarray


def allocate_metrics(batch: Batch, hypotheses: int) -> Metrics:
    """Memory for frames of up to ``hypotheses`` hypotheses."""
    dtype, (_, antennas, num_taps) = batch.no.dtype, batch.weak.shape
    rails, cells, stride = 2 * antennas, batch.cells.shape[1], stride_of.py_func(hypotheses)
    samples = batch.log_prior.shape[2] + num_taps - 1
    cells = cells if cells <= samples else 0
    return Metrics(
        allocate_rails(dtype, rails, hypotheses),
        np.empty(NO_TAP, np.int64),
        scratch(dtype, min(cells * rails * stride, MOST_BYTES // dtype.itemsize)),
        np.empty((antennas, 2 * samples), dtype),
        np.empty(rails, np.int64),
        np.zeros((num_taps + 1, antennas)),
        np.empty(samples, np.int64),
        np.empty(samples, np.int64),
        np.empty(cells * rails, dtype),
        np.empty(3, np.int64),
    )


@routine
def start_frame(batch: Batch, frame: int, metrics: Metrics) -> None:
    """Finds the frame's cells and runs. The caller sets ``metrics.digits``."""
    (_, antennas, num_taps), symbols = batch.weak.shape, batch.log_prior.shape[2]
    before, starts, stops = metrics.weak_before, metrics.run_start, metrics.run_stop
    for r in range(antennas if batch.cells.size else 0):
        misfit = find_cells(metrics.cells[r], batch.samples[frame, r], batch.cells[r])
        batch.misfit[frame] = max(batch.misfit[frame], misfit)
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
    rails, cells, count = metrics.rails, batch.cells.shape[1], batch.means.shape[3]
    stride = stride_of(size)
    for i in range(0, cells * count * stride, LANES):
        store(metrics.table, i, 0.0)
    for cell in range(cells):
        for rail in range(count):
            rails.lower[rail] = batch.cells[rail % (count // 2), cell, 1]
            rails.upper[rail] = batch.cells[rail % (count // 2), cell, 2]
        add_terms(rails, cells > 0, size, metrics.table, cell * count * stride, stride)


@inline
def _to_factors(batch: Batch, size: int, metrics: Metrics) -> bool:
    """Turns the table into probabilities relative to each row's peak, unless a product of them
    could lose a hypothesis that matters."""
    table, cells, rails = metrics.table, batch.cells.shape[1], batch.means.shape[3]
    stride, shortfall = stride_of(size), 0.0
    for rail in range(rails):
        worst = 0.0
        for row in range(rail, cells * rails, rails):
            low = high = load(table, row * stride)
            total = splat(table, 0.0)
            for i in range(0, size, LANES):
                value = load(table, row * stride + i)
                low, high, total = minimum(low, value), maximum(high, value), total + value
            metrics.peaks[row] = peak = lane_max(high)
            if not peak - lane_min(low) < _MOST_NATS:
                return False
            worst = max(worst, peak - lane_sum(total) / size)
        shortfall += worst
    # A sample's best hypothesis is at least as likely as the mean of all their logarithms says.
    if shortfall > _MOST_NATS:
        return False
    for row in range(cells * rails):
        for i in range(row * stride, row * stride + size, LANES):
            store(table, i, exp(load(table, i) - item(metrics.peaks, row)))
    return True


@inline
def _place(metrics: Metrics, rail: int, sample: int) -> int:
    """Where a frame's samples and cells have that of a rail. The real parts come first."""
    antennas, length = metrics.cells.shape
    return 2 * sample + (rail * length if rail < antennas else (rail - antennas) * length + 1)


@inline
def _look_up(sample: int, size: int, metrics: Metrics, out: np.ndarray, at: int) -> Any:
    """Combines the rows of one sample's cells. Returns the largest result."""
    rails, table, rows = metrics.rows.size, metrics.table, metrics.rows
    for rail in range(rails):
        row = np.intp(item(metrics.cells, _place(metrics, rail, sample))) * rails + rail
        rows[np.uintp(rail)] = row * stride_of(size)
    peak = splat(out, -np.inf)
    for i in range(0, size, WIDE):
        total = load_wide(table, item(rows, 0) + i)
        if metrics.current[_FACTORS]:
            total *= _HEADROOM
            for rail in range(1, rails):
                total *= load_wide(table, item(rows, rail) + i)
        else:
            for rail in range(1, rails):
                total += load_wide(table, item(rows, rail) + i)
        store(out, at + i, total)
        peak = maximum(peak, wide_max(total))
    return lane_max(peak) if size >= WIDE else peak_of(out, at, size)


@inline
def _normalize(out: np.ndarray, at: int, size: int, peak: Any, factors: bool, logs: bool) -> None:
    if factors:
        scale = splat_wide(out, 1.0 / peak)
        for i in range(at, at + size, WIDE):
            store(out, i, load_wide(out, i) * scale)
    else:
        for i in range(at, at + size, LANES):
            value = load(out, i) - peak
            store(out, i, value if logs else exp(value))


@inline
def _evaluate(
    batch: Batch, frame: int, sample: int, size: int, metrics: Metrics, out: np.ndarray, at: int
) -> None:
    rails, (antennas, cells, _) = metrics.rails, batch.cells.shape
    for rail in range(2 * antennas):
        r, place = rail if rail < antennas else rail - antennas, _place(metrics, rail, sample)
        if cells:
            cell = 3 * (r * cells + np.intp(item(metrics.cells, place)))
            lower, upper = item(batch.cells, cell + 1), item(batch.cells, cell + 2)
        else:
            lower = upper = item(batch.samples, frame * metrics.cells.size + place)
        rails.lower[np.uintp(rail)], rails.upper[np.uintp(rail)] = lower, upper
    add_terms(rails, cells > 0, size, out, at, np.intp(0))


@inline
def stride_of(size: int) -> int:
    """The distance between two rows of metrics. At a power of two they would evict each other."""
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
    logs: bool,
) -> None:
    """Writes ``size`` likelihoods, at least LANES, for each of ``count`` samples from ``time``.

    Each sample takes ``stride_of(size)`` entries of ``out``, scaled to a maximum of one; or their
    logarithms. Past the last sample they are all equal.
    """
    samples, stride = metrics.run_start.size, stride_of(size)
    cells, rails = batch.cells.shape[1], batch.means.shape[3]
    fits = 0 < cells * rails * stride <= metrics.table.size
    for sample in range(time, time + count):
        tabled, silent = False, True
        if sample < samples:
            start, stop = metrics.run_start[sample], metrics.run_stop[sample]
            tabled = fits and 4 * (stop - start) > 5 * cells
            if start != metrics.current[_RUN]:
                metrics.current[_RUN] = start
                _start_run(batch, frame, sample, size, metrics)
                if tabled and metrics.current[_ACTIVE]:
                    _fill_table(batch, size, metrics)
                    pays = not logs and stop - start > 2 * cells * rails
                    metrics.current[_FACTORS] = pays and _to_factors(batch, size, metrics)
            silent = metrics.current[_ACTIVE] == 0
        factors = False
        if tabled and not silent:
            peak = _look_up(sample, size, metrics, out, at)
            factors = metrics.current[_FACTORS] != 0
        else:
            for i in range(0, size, WIDE):
                store(out, at + i, splat_wide(out, 0.0))
            if not silent:
                _evaluate(batch, frame, sample, size, metrics, out, at)
            peak = peak_of(out, at, size)
        _normalize(out, at, size, peak, factors, logs)
        at += stride
