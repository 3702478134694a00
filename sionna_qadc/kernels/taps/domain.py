"""Arithmetic on vectors of probabilities, as scaled numbers or as logarithms.

``logs`` is ``None`` for the first and ``True`` for the second. Numba compiles the two apart, each
when it is first needed.
"""

from typing import Any

import numpy as np

from sionna_qadc.kernels.support.jit import inline
from sionna_qadc.kernels.support.simd import (
    LANES,
    WIDE,
    lane_max,
    lane_sum,
    load,
    load_wide,
    maximum,
    minimum,
    store,
)
from sionna_qadc.kernels.support.special import exp, log

Logs = bool | None


@inline
def zero(logs: Logs) -> float:
    return 0.0 if logs is None else -1e30


@inline
def one(logs: Logs) -> float:
    return 1.0 if logs is None else 0.0


@inline
def times(a: Any, b: Any, logs: Logs) -> Any:
    return a * b if logs is None else a + b


@inline
def plus(a: Any, b: Any, logs: Logs) -> Any:
    if logs is None:
        return a + b
    larger = maximum(a, b)
    return larger + log(1.0 + exp(minimum(a, b) - larger))


@inline
def lane_total(values: Any, logs: Logs) -> Any:
    """The sum of the probabilities in one vector."""
    if logs is None:
        return lane_sum(values)
    peak = lane_max(values)
    return peak + np.log(lane_sum(exp(values - peak)))


@inline
def from_log(logits: Any, logs: Logs) -> Any:
    return exp(logits) if logs is None else logits


@inline
def to_log(values: Any, floor: float, logs: Logs) -> Any:
    return log(values + floor) if logs is None else values


@inline
def largest(values: np.ndarray, start: int, count: int) -> Any:
    """The lane-wise maximum of ``count`` vectors."""
    peak = load(values, start)
    for i in range(1, count):
        peak = maximum(peak, load(values, start + i * LANES))
    return peak


@inline
def peak_of(values: np.ndarray, start: int, size: int) -> Any:
    """The maximum of ``size`` values, a power of two of at least LANES."""
    if size < WIDE:
        return lane_max(largest(values, start, size // LANES))
    peak = load_wide(values, start)
    for i in range(start + WIDE, start + size, WIDE):
        peak = maximum(peak, load_wide(values, i))
    return lane_max(peak)


@inline
def rescale(
    source: np.ndarray, at: int, target: np.ndarray, start: int, size: int, floor: float, logs: Logs
) -> None:
    """Copies ``size`` values, raised to the floor and scaled to a maximum of one."""
    peak = peak_of(source, at, size)
    factor = 1.0 / (peak + floor)
    for i in range(0, size, LANES):
        value = load(source, at + i)
        store(target, start + i, (value + floor) * factor if logs is None else value - peak)
