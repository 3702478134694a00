"""Every model through the layer, in each precision and mode."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

from sionna_qadc import NYUSIM, AnalogBeamformer, ExponentialPDP, MeasuredChannel, SparseISIChannel
from sionna_qadc.channel.paths import RecordedPaths

TAPS = [[1, 0, 0.5j], [0.3, 1, 0]]


@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-4), ("double", 1e-9)])
@pytest.mark.slow
def test_modes_agree(precision, tolerance):
    config.precision = precision
    delays = np.array([[0, 1.3e-9, 2e-9], [0, 0.4e-9, 3e-9]])[:, None, None]
    cases = [
        (AnalogBeamformer(ExponentialPDP(2, 1, 3), 1, 1), "nearest"),
        (NYUSIM("28ghz-nlos"), "nearest"),
        (MeasuredChannel(taps=TAPS, axes="frame tap", sample_rate=1e9), "sinc"),
        (RecordedPaths(np.array(TAPS)[:, None, None], delays, True), "raised-cosine"),
    ]
    channels = [SparseISIChannel(m, 1e9, 16, p, True, allow_truncation=True) for m, p in cases]

    def send(x):
        return [channel(x, 0.1)[0] for channel in channels]

    results = []
    for run in (send, tf.function(send), tf.function(send, jit_compile=True)):
        config.seed = 3
        results.append(tf.stack(run(tf.ones([3, 1, 1, 5], config.tf_cdtype))))
        assert results[-1].dtype == config.tf_cdtype
        np.testing.assert_allclose(results[-1], results[0], atol=tolerance)


@pytest.mark.parametrize(("inner", "outer"), [("single", "double"), ("double", "single")])
def test_a_model_of_the_other_precision(inner, outer):
    model = AnalogBeamformer(NYUSIM("28ghz-nlos", precision=inner), 1, 1, outer)
    channel = SparseISIChannel(model, num_taps=400, normalize=True, precision=inner)
    h = tf.function(channel.sample)(2)
    assert h.dtype == channel.cdtype
    np.testing.assert_allclose(np.sum(abs(h.numpy()) ** 2, -1), 1, rtol=1e-5)
