import numpy as np
import pytest

from sionna_qadc.kernels.dmg.steps import staircase


@pytest.mark.parametrize("count", [2, 8, 256])
def test_each_row_climbs_its_own_staircase(count):
    rng = np.random.default_rng(0)
    values, heights = (rng.normal(size=(3, n)).astype(np.float32) for n in (1001, count))
    edges = np.sort(values[:, : count - 1])  # so some values lie on an edge
    cells = (values[..., None] > edges[:, None]).sum(2)
    expected = np.take_along_axis(heights, cells, 1)
    np.testing.assert_array_equal(staircase(values, edges, heights), expected)
    with pytest.raises(ValueError, match="fit no staircase"):
        staircase(values, edges, heights[:, 1:])
