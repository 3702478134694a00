"""Finds the ADC cell of every sample; ``Quantizer.nearest`` is its twin."""

import numpy as np

from sionna_qadc.kernels.support.jit import routine
from sionna_qadc.kernels.support.simd import (
    LANES,
    if_less,
    item,
    lane_max,
    load,
    maximum,
    splat,
    store,
)

_MOST_COMPARED = 64  # cells; a finer ADC's are found by bisection


@routine
def find_cells(cells: np.ndarray, rails: np.ndarray, table: np.ndarray) -> float:
    """Writes the row of ``table`` [C, 3] whose level is nearest to each of ``rails``.

    Returns the largest distance to that level.
    """
    count, length, misfit = len(table), len(rails), splat(rails, 0.0)
    if count <= _MOST_COMPARED and length >= LANES:
        for start in range(0, length, LANES):
            at = min(start, length - LANES)
            y, cell, level = load(rails, at), splat(rails, 0.0), splat(rails, item(table, 0))
            for c in range(1, count):
                middle = splat(rails, item(table, 3 * c - 3) + item(table, 3 * c))
                cell = if_less(middle, y + y, cell + 1.0, cell)
                level = if_less(middle, y + y, item(table, 3 * c), level)
            store(cells, at, cell)
            misfit = maximum(misfit, maximum(y - level, level - y))
        return lane_max(misfit)
    for n in range(length):
        value, c, left = item(rails, n), 0, count
        while left > 1:
            trial = c + left // 2
            c = trial if item(table, 3 * trial - 3) + item(table, 3 * trial) < 2 * value else c
            left -= left // 2
        cells[n] = c
        misfit = maximum(misfit, abs(value - item(table, 3 * c)))
    return lane_max(misfit)
