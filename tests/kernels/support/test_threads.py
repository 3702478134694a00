"""Every frame is dealt out once."""

import pytest

from sionna_qadc.kernels.support.threads import on_demand


@pytest.mark.parametrize("threads", [1, 2, 7])
@pytest.mark.parametrize("frames", [0, 1, 5, 128])
def test_the_pile_holds_each_frame_once(frames, threads):
    seen = []
    on_demand(lambda shares: [seen.extend(share.tolist()) for share in shares], frames, threads)
    assert sorted(seen) == list(range(frames))
