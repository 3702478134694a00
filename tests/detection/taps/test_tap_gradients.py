"""Gradients of Q-BCJR and Q-BP against finite differences, in double precision."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.mapping import Constellation

from sionna_qadc import DominantTapSelector, LowResADC, QBCJRDetector, QBPDetector
from sionna_qadc.core import chunks
from tests.reference.scenes import Scene

both_detectors = pytest.mark.parametrize("kind", [QBCJRDetector, QBPDetector])


def problem(kind, quantized=True, engine="auto"):
    """A scalar function of the LLRs, and the real variables that it depends on."""
    adc = LowResADC(2, trainable_thresholds=True, precision="double") if quantized else None
    dominant = [[0, 2], [1], [1, 2]]
    scene = Scene("qpsk", adc, 4, dominant=dominant, prior=1, err_var=0.1, precision="double")
    rails = {"h": scene.h, "points": 1.2 * scene.points + 0.1} | ({} if adc else {"y": scene.y})
    values = {name: np.stack([value.real, value.imag]) for name, value in rails.items()}
    values |= {"no": np.full(3, 0.4), "prior": scene.prior, "err_var": scene.err_var}
    v = {name: tf.Variable(value) for name, value in values.items()}
    v |= {"thresholds": adc.weights[0].value} if adc else {}
    constellation = Constellation("custom", 2, points=scene.points, precision="double")
    selector = DominantTapSelector(adc, max_taps=2)
    detector = kind(
        adc, constellation=constellation, selector=selector, engine=engine, precision="double"
    )
    weights = np.random.default_rng(0).normal(size=scene.shape)

    def loss():
        z = {"y": scene.y} | {name: tf.complex(v[name][0], v[name][1]) for name in rails}
        constellation.points = z["points"]
        llr = detector(z["y"], z["h"], v["no"], v["prior"], v["err_var"], scene.taps)
        return tf.reduce_sum(weights * llr)

    return loss, v


def gradients(loss, variables):
    with tf.GradientTape() as tape:
        value = loss()
    return tf.nest.map_structure(tf.convert_to_tensor, tape.gradient(value, variables))


@both_detectors
@pytest.mark.parametrize(("quantized", "engine"), [(True, "numba"), (False, "tensorflow")])
def test_gradients_equal_finite_differences(kind, quantized, engine, rng):
    loss, variables = problem(kind, quantized, engine)
    for name, gradient in gradients(loss, variables).items():
        variable, direction = variables[name], rng.normal(size=gradient.shape)
        start, ends = variable.numpy(), []
        for step in (1e-6, -1e-6):
            variable.assign(start + step * direction)
            ends.append(loss())
        variable.assign(start)
        slope = (ends[0] - ends[1]) / 2e-6
        np.testing.assert_allclose(np.sum(gradient * direction), slope, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(("kind", "xla"), [(QBCJRDetector, True), (QBPDetector, False)])
@pytest.mark.slow
def test_compiled_gradients_agree(kind, xla, monkeypatch):
    loss, variables = problem(kind)
    expected = gradients(loss, variables)
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 150)  # two chunks, with one frame twice
    result = tf.function(lambda: gradients(loss, variables), jit_compile=xla)()
    for name, gradient in expected.items():
        np.testing.assert_allclose(result[name], gradient, rtol=1e-7, atol=1e-10, err_msg=name)


@both_detectors
def test_gradients_through_the_adc_and_the_selection_are_finite(kind):
    scene = Scene(dominant=[None] * 4)
    adc = LowResADC(2, trainable_thresholds=True)
    r, h = tf.Variable(scene.r), tf.Variable(scene.h * np.reshape([1, 1, 1, 0], [4] + [1] * 6))
    detector = kind(adc, "pam", 1)
    result = gradients(lambda: detector(adc(r), h, [0, 1e-4, 1, 1]), [r, h, *adc.weights])
    assert all(np.all(np.isfinite(gradient)) and np.any(gradient != 0) for gradient in result)


def test_an_oversized_gradient_is_refused():
    y, h = tf.ones([1, 1, 64, 200], tf.complex64), tf.Variable(np.ones([1, 1, 64, 1, 1, 1, 12]))
    with pytest.raises(ValueError, match=r"gradient of one frame.*max_taps"):
        gradients(lambda: QBCJRDetector(None, "pam", 1)(y, h, 9.0), h)
