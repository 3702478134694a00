"""A staircase function of rows of samples, as an ADC is one."""

import numpy as np

from sionna_qadc.kernels.support.jit import kernel
from sionna_qadc.kernels.support.memory import read_only

_FEW = 64  # up to so many steps, a pass for each is faster than a search


@kernel
def _climb(values: np.ndarray, edges: np.ndarray, heights: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(values)):
        source, target = values[row], out[row]
        for step in range(edges.shape[1]):
            edge, height = edges[row, step], heights[row, step + 1]
            for i in range(source.size):
                target[i] = height if source[i] > edge else target[i]


def staircase(values: np.ndarray, edges: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each of ``values`` [R, N], the one of ``heights`` [R, C] whose number is that of the
    ascending ``edges`` [R, C - 1] below it. All are in single precision.
    """
    if not len(values) == len(edges) == len(heights) or heights.shape[1] != edges.shape[1] + 1:
        raise ValueError(f"{edges.shape} edges and {heights.shape} heights fit no staircase.")
    if heights.shape[1] > _FEW:
        rows = zip(values, edges, heights, strict=True)
        return np.stack([height[np.searchsorted(edge, row)] for row, edge, height in rows])
    out = np.empty(values.shape, np.float32)
    out[:] = heights[:, :1]
    _climb(*read_only(values, edges, heights), out)
    return out
