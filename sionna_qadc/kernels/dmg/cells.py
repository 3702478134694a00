"""The score of ADC cells along rows of samples; ``quantization/cells.py`` has its twin."""

import numpy as np

from sionna_qadc.kernels.support.jit import kernel
from sionna_qadc.kernels.support.memory import read_only
from sionna_qadc.kernels.support.score import cell_score
from sionna_qadc.kernels.support.simd import (
    FLUSH_SUBNORMALS,
    LANES,
    lane_sum,
    load,
    splat,
    store,
    swap_float_mode,
)


@kernel
def _score(
    lower: np.ndarray,
    upper: np.ndarray,
    mean: np.ndarray,
    inverse_std: np.ndarray,
    slope: np.ndarray,
    curvature: np.ndarray,
) -> None:
    mode, width = swap_float_mode(FLUSH_SUBNORMALS), mean.size // inverse_std.size
    for row in range(inverse_std.size):
        inverse, total = splat(mean, inverse_std[row]), splat(mean, 0.0)
        for at in range(row * width, (row + 1) * width, LANES):
            first, second = cell_score(load(lower, at), load(upper, at), load(mean, at), inverse)
            store(slope, at, first)
            total += second
        curvature[row] = lane_sum(total)
    swap_float_mode(mode)


def score_rows(
    lower: np.ndarray, upper: np.ndarray, mean: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope of each cell's log-probability in its mean, and each row's summed curvature.

    The first three are float32 [..., N], with N a multiple of LANES, and ``std`` is [..., 1].
    """
    if not lower.shape == upper.shape == mean.shape or mean.shape[-1] % LANES:
        raise ValueError(f"Rows must be equal, and a multiple of {LANES} long; got {mean.shape}.")
    inverse = np.broadcast_to(1 / std, (*mean.shape[:-1], 1))
    slope, curvature = np.empty(mean.shape, np.float32), np.empty(inverse.shape, np.float32)
    flat = [np.asarray(values, np.float32).ravel() for values in (lower, upper, mean, inverse)]
    _score(*read_only(*flat), slope.ravel(), curvature.ravel())
    return slope, curvature
