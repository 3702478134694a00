"""The likelihood of every hypothesis, for a block of samples.

A run is a stretch of samples with the same noise and the same active taps. A long run, such as the
middle of a frame, gets a table of each rail's term by ADC cell. At the edges a run ends with every
non-zero tap, and the short ones are evaluated sample by sample.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sionna_qadc.kernels.support.jit import inline, routine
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
from sionna_qadc.kernels.support.special import exp
from sionna_qadc.kernels.taps.batch import Batch
from sionna_qadc.kernels.taps.cells import find_cells
from sionna_qadc.kernels.taps.domain import peak_of
from sionna_qadc.kernels.taps.rails import Rails, add_terms, allocate_rails
from sionna_qadc.kernels.taps.table import (
    Table,
    allocate_table,
    fill_table,
    has_few_factors,
    holds_factors,
    look_up,
    stride_of,
    table_pays,
)

NO_TAP = 63
_ACTIVE, _RUN, _TABLED = 0, 1, 2


class Metrics(NamedTuple):
    """One thread's memory."""

    rails: Rails
    table: Table
    digits: np.ndarray  # the tap or NO_TAP of each digit of a hypothesis, least significant first
    cells: np.ndarray  # [R, 2 S]: those of the frame's samples
    weak_before: np.ndarray  # [L + 1, R]: the weak power at smaller delays
    run_start: np.ndarray  # [S]
    run_stop: np.ndarray  # [S]
    scales: np.ndarray  # [S]: what normalized a sample's product of factors, or 0
    current: np.ndarray  # a bit for each tap in the means; the run of the rails; that of the table


def allocate_metrics(batch: Batch, hypotheses: int) -> Metrics:
    """Memory for frames of up to ``hypotheses`` hypotheses."""
    dtype, (_, antennas, num_taps) = batch.no.dtype, batch.weak.shape
    samples = batch.log_prior.shape[2] + num_taps - 1
    return Metrics(
        allocate_rails(dtype, 2 * antennas, hypotheses),
        allocate_table(dtype, antennas, batch.cells.shape[1], samples, hypotheses),
        np.empty(NO_TAP, np.int64),
        np.empty((antennas, 2 * samples), dtype),
        np.zeros((num_taps + 1, antennas)),
        np.empty(samples, np.int64),
        np.empty(samples, np.int64),
        np.empty(samples, dtype),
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
        starts[time], metrics.scales[time] = start, 0
    stop = stops.size
    for time in range(stops.size - 1, -1, -1):
        stops[time] = stop
        if starts[time] == time:
            stop = time
    metrics.current[_ACTIVE] = metrics.current[_RUN] = metrics.current[_TABLED] = -1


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
        r, part = (rail, 0) if rail < antennas else (rail - antennas, 1)
        place = r * metrics.cells.shape[1] + 2 * sample + part
        if cells:
            cell = 3 * (r * cells + np.intp(item(metrics.cells, place)))
            lower, upper = item(batch.cells, cell + 1), item(batch.cells, cell + 2)
        else:
            lower = upper = item(batch.samples, frame * metrics.cells.size + place)
        rails.lower[np.uintp(rail)], rails.upper[np.uintp(rail)] = lower, upper
    add_terms(rails, cells > 0, size, out, at, np.intp(0))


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
    table, current, samples = metrics.table, metrics.current, metrics.run_start.size
    for sample in range(time, time + count):
        tabled, silent = False, True
        if sample < samples:
            start = metrics.run_start[sample]
            if start != current[_RUN]:
                current[_RUN], length = start, metrics.run_stop[sample] - start
                _start_run(batch, frame, sample, size, metrics)
                if (
                    start != current[_TABLED]
                    and current[_ACTIVE]
                    and table_pays(table, length, size)
                ):
                    current[_TABLED] = start
                    fill_table(table, metrics.rails, batch.cells, length, size, logs)
            tabled, silent = start == current[_TABLED], current[_ACTIVE] == 0
        if tabled:
            peak = look_up(table, metrics.cells, sample, size, metrics.scales[sample], out, at)
        else:
            for i in range(0, size, WIDE):
                store(out, at + i, splat_wide(out, 0.0))
            if not silent:
                _evaluate(batch, frame, sample, size, metrics, out, at)
            peak = peak_of(out, at, size)
        factors = tabled and holds_factors(table)
        if not (factors and metrics.scales[sample]):
            _normalize(out, at, size, peak, factors, logs)
            if factors:
                metrics.scales[sample] = 1.0 / peak
        at += stride_of(size)


@inline
def is_cheap(metrics: Metrics, sample: int) -> bool:
    """Whether the table at hand gives a sample's metrics sooner than main memory would."""
    return metrics.run_start[sample] == metrics.current[_TABLED] and has_few_factors(metrics.table)
