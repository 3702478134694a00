"""Eager, graph and XLA mode, and Sionna's own blocks on either side of the detectors."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel import TimeChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import Constellation, Mapper
from sionna.phy.mimo import MaximumLikelihoodDetector

from sionna_qadc import AGC, DominantTapSelector, LowResADC, QBCJRDetector, QBPDetector
from sionna_qadc.core import chunks
from tests.reference import oracles
from tests.reference.scenes import Scene, assert_llrs_match, complex_normal

both_detectors = pytest.mark.parametrize("kind", [QBCJRDetector, QBPDetector])
both_engines = pytest.mark.parametrize("engine", ["tensorflow", "numba"])
ORACLES = {QBCJRDetector: oracles.enumeration, QBPDetector: oracles.belief_propagation}


def any_batch(array):
    return tf.TensorSpec([None, *array.shape[1:]], array.dtype)


@pytest.mark.parametrize(("kind", "xla"), [(QBCJRDetector, False), (QBPDetector, True)])
def test_one_trace_serves_any_batch_and_noise(kind, xla, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 500)  # several chunks, the last one short
    scene = Scene("qpsk", symbols=9, num_taps=4, dominant=[[0, 2], None, [1]] * 2 + [[3]], prior=1)
    adc, agc = scene.adc, AGC()
    detector = kind(adc, "qam", 2, selector=DominantTapSelector(adc, max_taps=2, max_span=3))

    def receive(r, h, no, prior):
        r, gain = agc(r)
        return detector(adc(r), *agc.rescale(gain, h, no), prior, err_var=0.01)

    r, h, prior = np.complex64(scene.r), np.complex64(scene.h), np.float32(scene.prior)
    signature = [any_batch(r), any_batch(h), tf.TensorSpec([]), any_batch(prior)]
    compiled = tf.function(receive, input_signature=signature, jit_compile=xla)
    for batch, no in ((7, 0.4), (7, 3.0), (1, 0.4)):
        inputs = r[:batch], h[:batch], no, prior[:batch]
        assert_llrs_match(compiled(*inputs), receive(*inputs).numpy())
    assert compiled.experimental_get_tracing_count() == 1


@both_detectors
def test_xla_falls_back_to_logarithms_for_a_wrong_channel(kind):
    scene = Scene(wrong=True, no=3e-3, symbols=12, dominant=[None] * 6)
    detector = tf.function(kind(scene.adc, "pam", 1, selector="all"), jit_compile=True)
    assert_llrs_match(detector(scene.y, scene.h, scene.no), scene.llrs(ORACLES[kind]))


@pytest.mark.slow
def test_xla_on_a_long_channel_in_blocks_of_samples():
    dominant = [[0, 1, 2, 5, 9, 20, 21, 40], [3, 4, 30]]
    scene = Scene(num_taps=90, symbols=100, antennas=8, no=3, dominant=dominant)
    detector = QBPDetector(scene.adc, "pam", 1, selector=DominantTapSelector(scene.adc))
    llr = tf.function(detector, jit_compile=True)(scene.y, scene.h, scene.no, taps=scene.taps)
    assert_llrs_match(llr, scene.llrs(oracles.belief_propagation))


@both_detectors
def test_sionnas_time_channel_goes_straight_in(kind):
    model = TDL("A", 30e-9, 28e9, max_speed=30.0, num_rx_ant=4, num_tx_ant=1)
    channel = TimeChannel(model, 50e6, 40, l_min=-1, l_max=4, return_channel=True)
    bits = np.random.default_rng(0).integers(2, size=(3, 1, 1, 80)).astype(np.float32)
    r, h = channel(Mapper("qam", 2)(bits), 0.01)
    adc = LowResADC(3)
    assert h.shape[5] == r.shape[3]
    np.testing.assert_array_equal(kind(adc, "qam", 2, hard_out=True)(adc(r), h, 0.01), bits)


def test_a_varying_channel_counts_as_its_mean_and_an_error(rng):
    scene = Scene(symbols=8)
    h = scene.h + 0.3 * complex_normal(rng, *scene.h.shape[:5], 10, 3)
    detector = QBCJRDetector(scene.adc, "pam", 1)
    mean, variance = h.mean(5, keepdims=True), h.var(5, keepdims=True)
    expected = detector(scene.y, mean, 0.4, err_var=variance).numpy()
    assert_llrs_match(detector(scene.y, h, 0.4), expected)


@both_detectors
@both_engines
@pytest.mark.parametrize("output", ["bit", "symbol"])
@pytest.mark.parametrize("hard_out", [False, True])
def test_one_tap_without_adc_is_sionnas_ml_detector(kind, engine, output, hard_out, rng):
    points = 1.7 * complex_normal(rng, 8) + 0.3  # neither centred nor of unit energy
    options = {"constellation": Constellation("custom", 3, points=points), "hard_out": hard_out}
    y, h = (np.complex64(complex_normal(rng, *shape)) for shape in ((5, 3), (5, 3, 2)))
    no = np.float32(0.5 + rng.random((5, 3)))
    prior = np.float32(rng.normal(size=(5, 2, 3 if output == "bit" else 8)))
    covariance = np.complex64(no[..., None] * np.eye(3))
    expected = MaximumLikelihoodDetector(output, "app", 2, **options)(y, h, covariance, prior)
    prior = prior[:, None] if output == "bit" else prior[:, None, :, None]
    result = kind(None, output=output, engine=engine, **options)(
        y[:, None, :, None], h.reshape(5, 1, 3, 1, 2, 1, 1), no[:, None], prior
    )
    assert result.dtype == expected.dtype
    if output == "symbol" and not hard_out:
        expected = tf.nn.log_softmax(expected)  # Sionna leaves its logits unnormalized
    np.testing.assert_allclose(tf.reshape(result, expected.shape), expected, rtol=1e-4, atol=1e-4)


@both_detectors
def test_inputs_broadcast_over_the_batch(kind):
    scene = Scene(prior=1, dominant=[[0, 2]] * 3)
    detector = kind(scene.adc, "pam", 1)
    first = [array[:1] for array in (scene.h, scene.prior, scene.taps)]
    h, prior, taps = (np.repeat(array, 3, 0) for array in first)
    expected = detector(scene.y, h, np.full((3, 1, 2), 0.4), prior, np.full(h.shape, 0.1), taps)
    for no in (0.4, [0.4], [0.4] * 3, [[0.4]] * 3):
        llr = detector(scene.y, first[0], no, first[1], 0.1, first[2])
        np.testing.assert_allclose(llr, expected, rtol=1e-5)
