"""The forward-backward recursion, with the trellis branches as the vector axis.

A branch's index has the newest symbol as its most significant digit: it reads as
(new symbol, old state), and also as (new state, oldest symbol). A frame too large for memory is cut
into segments, whose forward pass is repeated from a stored start.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sionna_qadc.kernels.support.jit import inline, kernel, pasted
from sionna_qadc.kernels.support.memory import round_up, scratch
from sionna_qadc.kernels.support.simd import (
    FLUSH_SUBNORMALS,
    LANES,
    doubled,
    evens,
    item,
    load,
    odds,
    splat,
    store,
    swap_float_mode,
)
from sionna_qadc.kernels.taps.batch import MOST_BYTES, Batch, longest_span
from sionna_qadc.kernels.taps.domain import (
    Logs,
    from_log,
    lane_total,
    one,
    plus,
    rescale,
    times,
    to_log,
    zero,
)
from sionna_qadc.kernels.taps.limits import Limits
from sionna_qadc.kernels.taps.metrics import (
    NO_TAP,
    Metrics,
    allocate_metrics,
    fill_metrics,
    start_frame,
    stride_of,
)

_BLOCK = 4096  # metrics at a time, which are used while still in the first-level cache


class Trellis(NamedTuple):
    """One thread's memory."""

    metrics: Metrics
    segment: int  # steps
    gamma: np.ndarray  # segment * hypotheses
    alpha: np.ndarray  # (segment + 1) * states
    starts: np.ndarray  # segments * states: alpha at the start of each
    beta: np.ndarray  # states
    sums: np.ndarray  # branches
    hypothesis: np.ndarray  # branches / LANES: where in gamma each vector of branches is
    prior: np.ndarray  # [K, steps]
    extrinsic: np.ndarray  # [K, steps]


def allocate(batch: Batch) -> Trellis:
    """Memory for the largest frame of ``batch``."""
    (_, vectors, symbols), dtype = batch.log_prior.shape, batch.no.dtype
    span, states = longest_span(batch), vectors
    while states < max(LANES, vectors ** (span - 1)):
        states *= vectors
    branches, steps = states * vectors, round_up(symbols + span, LANES)
    stride = stride_of.py_func(branches)
    segment = min(steps, max(math.isqrt(steps) // 2, MOST_BYTES // (stride * dtype.itemsize)))
    sizes = (segment * stride, (segment + 1) * states, (steps // segment + 2) * states)
    gamma, alpha, starts = (scratch(dtype, size) for size in sizes)
    return Trellis(
        allocate_metrics(batch, branches),
        segment,
        gamma,
        alpha,
        starts,
        scratch(dtype, states),
        scratch(dtype, branches),
        np.empty(branches // LANES, np.int32),
        scratch(dtype, vectors, steps),
        scratch(dtype, vectors, steps),
    )


@inline
def _map_branches(batch: Batch, frame: int, length: int, trellis: Trellis) -> int:
    """Returns the number of hypotheses. Gaps get no digit, unless they lie within one vector."""
    vectors, index, digits = batch.log_prior.shape[1], trellis.hypothesis, trellis.metrics.digits
    tap, branches, size, digit = batch.num_taps[frame] - 1, 1, 1, 0
    index[0] = 0
    for lag in range(length - 1, -1, -1):
        dominant = batch.delays[frame, tap] - batch.delays[frame, 0] == lag
        counts = dominant or branches < LANES
        for i in range(branches // LANES, branches * vectors // LANES):
            k, rest = i * LANES // branches, i * LANES % branches
            index[i] = index[rest // LANES] + (k * size if counts else 0)
        branches *= vectors
        if counts:
            digits[digit] = tap if dominant else NO_TAP
            size, digit = size * vectors, digit + 1
        if dominant:
            tap -= 1
    return size


@inline
def _branches(trellis: Trellis, gamma: int, first: int) -> Any:
    """One vector of the step whose values start at ``gamma``."""
    return load(trellis.gamma, gamma + item(trellis.hypothesis, np.uintp(first) // np.uintp(LANES)))


@inline
def _forward(trellis: Trellis, step: int, n: int, stride: int, states: int, logs: Logs) -> None:
    """Leaves the next alpha, not yet scaled, in ``sums``."""
    sums, (vectors, steps) = trellis.sums, trellis.prior.shape
    gamma, alpha, shift = n * stride, n * states, trailing_zeros(states)  # type: ignore[call-arg, var-annotated]

    def branches(at: int) -> Any:
        value = times(
            _branches(trellis, gamma, at), load(trellis.alpha, alpha + (at & states - 1)), logs
        )
        return times(value, item(trellis.prior, (at >> shift) * steps + step), logs)

    for at in range(0, states * vectors, 2 * LANES):
        a, b = branches(at), branches(at + LANES)
        store(sums, at >> 1, plus(evens(a, b), odds(a, b), logs))
    size = states * vectors // 2
    while size > states:
        size //= 2
        for i in range(0, size, LANES):
            a, b = load(sums, 2 * i), load(sums, 2 * i + LANES)
            store(sums, i, plus(evens(a, b), odds(a, b), logs))


@inline
def _backward(trellis: Trellis, step: int, n: int, stride: int, states: int, logs: Logs) -> float:
    """Takes beta from ``sums``, and leaves the one before in ``beta``. Returns the agreement."""
    sums, beta, (vectors, steps) = trellis.sums, trellis.beta, trellis.prior.shape
    gamma, alpha, filled, agreement = n * stride, n * states, states, 0.0
    while 2 * filled < states * vectors:  # to one entry per two branches
        filled *= 2
        for i in range(filled - LANES, -1, -LANES):
            store(sums, i, doubled(load(sums, i >> 1)))
    for k in range(0, vectors, 2):
        even, odd = (
            item(trellis.prior, k * steps + step),
            item(trellis.prior, (k + 1) * steps + step),
        )
        total_even = total_odd = splat(sums, zero(logs))
        for i in range(0, states, LANES):
            at = k * states + i
            a = _branches(trellis, gamma, at)
            b = _branches(trellis, gamma, at + states)
            a = times(a, doubled(load(sums, at >> 1)), logs)
            b = times(b, doubled(load(sums, (at + states) >> 1)), logs)
            before = load(trellis.alpha, alpha + i)
            total_even = plus(total_even, times(a, before, logs), logs)
            total_odd = plus(total_odd, times(b, before, logs), logs)
            both = plus(times(a, even, logs), times(b, odd, logs), logs)
            store(beta, i, plus(load(beta, i), both, logs) if k else both)
        for_even, for_odd = lane_total(total_even, logs), lane_total(total_odd, logs)
        trellis.extrinsic[k, step], trellis.extrinsic[k + 1, step] = for_even, for_odd
        agreement += for_even * even + for_odd * odd
    return agreement


@pasted
def _detect(
    batch: Batch, frame: int, trellis: Trellis, limits: Limits, out: np.ndarray, logs: Logs
) -> bool:
    """Writes one frame's logits, and returns whether they can be trusted."""
    _, vectors, symbols = batch.log_prior.shape
    first = batch.delays[frame, 0]
    span = batch.delays[frame, batch.num_taps[frame] - 1] - first + 1
    # A short trellis remembers more symbols than it needs, so that its states fill a vector.
    length, states = 1, 1
    while length < span or states < LANES:
        length, states = length + 1, states * vectors
    start_frame(batch, frame, trellis.metrics)
    size = _map_branches(batch, frame, length, trellis)
    stride, steps, room = stride_of(size), symbols + span - 1, trellis.prior.shape[1]
    gamma, alpha, beta, sums = trellis.gamma, trellis.alpha, trellis.beta, trellis.sums
    for k in range(vectors):
        for step in range(room):
            trellis.prior[k, step] = batch.log_prior[frame, k, step] if step < symbols else 0
    for i in range(0, vectors * room, LANES):
        store(trellis.prior, i, from_log(load(trellis.prior, i), logs))
    for i in range(0, states, LANES):
        store(trellis.starts, i, one(logs))
        store(beta, i, one(logs))

    last, block = (steps - 1) // trellis.segment, max(_BLOCK // size, 1)
    for visit in range(2 * last + 1):  # up through the segments, and down again
        segment = min(visit, 2 * last - visit)
        start = segment * trellis.segment
        count = min(trellis.segment, steps - start)
        for i in range(0, states, LANES):
            store(alpha, i, load(trellis.starts, segment * states + i))
        for n in range(count):
            at = n * stride
            if n & (block - 1) == 0:
                ahead = min(block, count - n)
                time, plain = first + start + n, np.bool_(logs is not None)
                fill_metrics(batch, frame, time, ahead, size, trellis.metrics, gamma, at, plain)
            _forward(trellis, start + n, n, stride, states, logs)
            rescale(sums, alpha, (n + 1) * states, states, limits.floor, logs)
        for i in range(0, states, LANES):
            store(trellis.starts, (segment + 1) * states + i, load(alpha, count * states + i))
        for n in range(count - 1 if visit >= last else -1, -1, -1):
            rescale(beta, sums, np.intp(0), states, limits.floor, logs)
            agreement = _backward(trellis, start + n, n, stride, states, logs)
            if logs is None and not agreement > limits.least_agreement:
                return False

    for i in range(0, vectors * room, LANES):
        store(trellis.extrinsic, i, to_log(load(trellis.extrinsic, i), limits.floor, logs))
    for k in range(vectors):
        for step in range(symbols):
            out[frame, k, step] = trellis.extrinsic[k, step] + batch.log_prior[frame, k, step]
    return True


@kernel
def detect(
    batch: Batch,
    frames: np.ndarray,
    trellis: Trellis,
    limits: Limits,
    out: np.ndarray,
    trusted: np.ndarray,
    logs: Logs,
) -> None:
    """Writes the posterior logits of ``frames`` to ``out`` [B, K, N], and to ``trusted`` [B]."""
    mode = swap_float_mode(FLUSH_SUBNORMALS)
    for frame in frames:
        trusted[frame] = _detect(batch, frame, trellis, limits, out, logs)
    swap_float_mode(mode)
