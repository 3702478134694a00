"""The kernels' normal CDF, directly and through polynomials, against SciPy in double precision."""

import numba
import numpy as np
import pytest

from sionna_qadc.kernels.support.memory import scratch
from sionna_qadc.kernels.support.simd import WIDE
from sionna_qadc.kernels.taps.rails import MOST_NODES, add_terms, allocate_rails, nodes_needed
from tests.reference.oracles import log_cell

RAILS, MEANS = 16, np.linspace(-1, 1, WIDE)


@numba.njit
def _terms(rails, out):
    add_terms(rails, out.size > 0, out.shape[1], out, out.size * 0, out.shape[1])


def errors(lower, upper, reach, dtype):
    """The error up to a constant, and the true value, for cells in standard deviations."""
    rails = allocate_rails(np.dtype(dtype), RAILS, WIDE)
    rails.means[:, :WIDE], rails.radius[:] = MEANS, reach
    rails.lower[:], rails.upper[:] = lower, upper
    out = scratch(np.dtype(dtype), RAILS, WIDE)
    _terms(rails, out)
    bounds = (np.float64(edge)[:, None] for edge in (rails.lower, rails.upper))
    expected = log_cell(*bounds, np.outer(reach, MEANS), 1)
    error = out - expected
    return np.abs(error - error.mean(1, keepdims=True)), np.abs(expected)


# The largest reach for each number of nodes, then some beyond the polynomials.
REACHES = [(n - 3.6001) / 4 for n in range(4, MOST_NODES + 1)] + [0, 5, 50]


@pytest.mark.parametrize("width", [1e-4, 0.03, 0.2, 1, 3, 6, np.inf])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-10)])
def test_every_cell_is_accurate_at_every_reach(width, dtype, tolerance):
    for reach in REACHES:
        for edges in [*np.linspace(-9, 9, 4 * RAILS).reshape(4, -1), np.linspace(-300, 300, RAILS)]:
            for lower, upper in ((edges, edges + width), (edges - width, edges)):
                error, size = errors(lower, upper, reach, dtype)
                assert np.all(error < tolerance * (1 + 0.2 * size.max(1, keepdims=True)))


def test_each_rail_has_its_own_degree_or_none():
    reach, edges = np.resize(REACHES, RAILS + 2)[2:], np.linspace(-3, 3, RAILS)
    error, size = errors(edges, edges + 1, reach, np.float32)
    assert np.all(error < 1e-5 * (1 + 0.2 * size.max(1, keepdims=True)))


def test_the_cases_cover_every_polynomial():
    assert {np.ceil(nodes_needed.py_func(reach)) for reach in REACHES} > set(
        range(4, MOST_NODES + 1)
    )
