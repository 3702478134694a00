"""The log-probability of one observation on each rail, under every hypothesis.

On one rail it is a smooth function of the hypothesis's mean. Where the means lie within a few
standard deviations of zero, a short polynomial equals it to the rounding error of single precision,
so the CDFs are evaluated at the polynomial's nodes alone, with the rails as the vector axis.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.memory import round_up, scratch
from sionna_qadc.kernels.support.simd import (
    LANES,
    WIDE,
    if_less,
    item,
    lane_max,
    lane_min,
    load,
    load_wide,
    splat,
    splat_wide,
    store,
)
from sionna_qadc.kernels.support.special import clip, log_interval, log_tail

MOST_NODES = 18


def _chebyshev_tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By their number, the nodes and the map from values to a series; then from that to powers."""
    nodes = np.zeros((MOST_NODES + 1, MOST_NODES))
    series = np.zeros((MOST_NODES + 1, MOST_NODES, MOST_NODES))
    powers = np.zeros((MOST_NODES, MOST_NODES))
    for n in range(1, MOST_NODES + 1):
        nodes[n, :n] = chebyshev.chebpts1(n)
        series[n, :n, :n] = np.linalg.inv(chebyshev.chebvander(nodes[n, :n], n - 1))
        powers[:n, n - 1] = chebyshev.cheb2poly([0] * (n - 1) + [1])
    return nodes.astype(np.float32), series.astype(np.float32), powers.astype(np.float32)


_NODES, _TO_SERIES, _TO_POWERS = _chebyshev_tables()


class Rails(NamedTuple):
    """One thread's memory. The vectors over the rails are padded to a multiple of LANES."""

    means: np.ndarray  # [rails, hypotheses and padding], in units of `radius`
    radius: np.ndarray  # [rails]: no mean is larger
    inverse_std: np.ndarray  # [rails]
    lower: np.ndarray  # [rails]
    upper: np.ndarray  # [rails]; equal to `lower` for an unquantized sample
    terms: np.ndarray  # [2, MOST_NODES, LANES]
    nodes: np.ndarray  # [LANES]: what each rail needs, or 0 if that is too many


def allocate_rails(dtype: np.dtype, count: int, hypotheses: int) -> Rails:
    """Memory for ``count`` rails, an even number."""
    means = scratch(dtype, count, max(hypotheses, WIDE) + LANES)
    vectors = (scratch(dtype, round_up(count, LANES)) for _ in range(4))
    rails = Rails(means, *vectors, scratch(dtype, 2, MOST_NODES, LANES), scratch(dtype, LANES))  # type: ignore[call-arg]
    rails.inverse_std[:], rails.upper[:] = 1, 1  # a harmless cell in the unused lanes
    return rails


@inline
def nodes_needed(reach: Any) -> Any:
    """Rounded up, for an error below 2e-6 in any cell, with means up to ``reach`` deviations."""
    return 3.6 + 4.0 * reach


@inline
def _fit(rails: Rails, first: int, nodes: int) -> None:
    """Leaves in ``terms[0]`` the coefficients for the LANES rails from ``first``."""
    terms, series = rails.terms, MOST_NODES * LANES
    inverse, radius = load(rails.inverse_std, first), load(rails.radius, first)
    lower, upper = load(rails.lower, first), load(rails.upper, first)
    width = clip((upper - lower) * inverse)
    narrow = lane_min(width) < 0.1
    for j in range(nodes):
        mean = radius * item(_NODES, nodes * MOST_NODES + j)
        low, high = clip((lower - mean) * inverse), clip((upper - mean) * inverse)
        store(terms, j * LANES, log_interval(low, high, width, narrow))
    # One matrix for both steps would amplify the rounding of the values by 2.4^nodes.
    for k in range(nodes):
        total, row = splat(terms, 0.0), (nodes * MOST_NODES + k) * MOST_NODES
        for j in range(nodes):
            total += load(terms, j * LANES) * item(_TO_SERIES, row + j)
        # A weak rail's series ends early, and so takes fewer steps to evaluate.
        store(terms, series + k * LANES, if_less(splat(terms, k), load(rails.nodes, 0), total, 0.0))
    for k in range(nodes):
        total = splat(terms, 0.0)
        for j in range(k, nodes, 2):
            total += load(terms, series + j * LANES) * item(_TO_POWERS, k * MOST_NODES + j)
        store(terms, k * LANES, total)


@inline
def _add_polynomial(rails: Rails, rail: int, size: int, out: np.ndarray, at: int) -> None:
    terms, lane, start = rails.terms, rail & (LANES - 1), rail * rails.means.shape[1]
    top = (np.intp(np.ceil(item(rails.nodes, lane))) - 1) * LANES + lane
    for i in range(start, start + size, WIDE):
        x, value = load_wide(rails.means, i), splat_wide(terms, item(terms, top))
        for k in range(top - LANES, lane, -LANES):
            value = value * x + item(terms, k)
        store(out, at, value * x + load_wide(out, at))
        at += WIDE


@inline
def _add_directly(rails: Rails, rail: int, size: int, out: np.ndarray, at: int) -> None:
    lower, upper = item(rails.lower, rail), item(rails.upper, rail)
    inverse, radius = splat(out, item(rails.inverse_std, rail)), item(rails.radius, rail)
    width, start = clip((upper - lower) * inverse), rail * rails.means.shape[1]
    narrow = (upper - lower) * item(rails.inverse_std, rail) < 0.1
    for i in range(0, size, LANES):
        mean = load(rails.means, start + i) * radius
        if lower == upper:
            z = clip((lower - mean) * inverse)
            value = -0.5 * z * z
        elif upper == np.inf or lower == -np.inf:
            value = log_tail(clip((lower - mean if upper == np.inf else mean - upper) * inverse))
        else:
            low, high = clip((lower - mean) * inverse), clip((upper - mean) * inverse)
            value = log_interval(low, high, width, narrow)
        store(out, at + i, load(out, at + i) + value)


@routine
def add_terms(
    rails: Rails, quantized: bool, size: int, out: np.ndarray, at: int, step: int
) -> None:
    """Adds each rail's terms for ``size`` hypotheses to ``out``, from ``at + rail * step``.

    A rail's terms may lack a constant, which is the same for all hypotheses.
    ``size`` is a multiple of LANES, and up to WIDE entries may be written even if it is less.
    """
    count = rails.means.shape[0]
    for first in range(0, count, LANES):
        stop = min(first + LANES, count)
        needed = nodes_needed(load(rails.radius, first) * load(rails.inverse_std, first))
        store(rails.nodes, 0, if_less(needed, MOST_NODES, needed, 0.0))
        nodes = np.intp(np.ceil(lane_max(load(rails.nodes, 0))))
        worthwhile = nodes > 0 and (stop - first) * size >= 2 * nodes * LANES
        if fitted := quantized and out.itemsize == 4 and worthwhile:
            _fit(rails, first, nodes)
        for rail in range(first, stop):
            if fitted and item(rails.nodes, rail - first) > 0:
                _add_polynomial(rails, rail, size, out, at + rail * step)
            else:
                _add_directly(rails, rail, size, out, at + rail * step)
