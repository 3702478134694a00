import keras
import numpy as np
import pytest
import tensorflow as tf

import sionna_qadc as qadc
from sionna_qadc import LowResADC
from tests.reference import oracles
from tests.reference.scenes import Scene, assert_llrs_match, complex_normal

BITS = [1, 5, 2, 3]


def test_each_antenna_is_as_its_own_adc(rng):
    r, mean = complex_normal(rng, 2, 3, 1, 4, 50) * 2
    adc = LowResADC(BITS)
    y = adc(r).numpy()
    likelihood, terms = adc.log_probability(y, mean, 0.3), adc.bussgang(1.7)
    for k, bits in enumerate(BITS):
        own = LowResADC(bits)
        np.testing.assert_array_equal(y[:, :, k], own(r[:, :, k]))
        expected = own.log_probability(y[:, :, k], mean[:, :, k], 0.3)
        np.testing.assert_allclose(likelihood[:, :, k], expected, 1e-5)
        np.testing.assert_allclose(np.array(terms)[:, k], own.bussgang(1.7), atol=1e-6)
    np.testing.assert_array_equal(adc(r[:, 0].swapaxes(1, 2)), y[:, 0].swapaxes(1, 2))
    assert adc.num_bits == tuple(BITS)


@pytest.mark.parametrize("engine", ["tensorflow", "numba"])
@pytest.mark.parametrize(("bits", "symbols"), [([1, 3, 2], 12), ([6, 1, 1], 5)])
def test_llrs_equal_enumeration(engine, bits, symbols):
    scene = Scene(bits=bits, antennas=3, symbols=symbols, prior=1.0)
    llr = scene.detect(qadc.QBCJRDetector, selector="all", engine=engine)
    assert_llrs_match(llr, scene.llrs(oracles.enumeration))
    scene = Scene(bits=bits, antennas=3, symbols=symbols, dominant=([1], [2]))
    llr = scene.detect(qadc.QBPDetector, engine=engine)
    assert_llrs_match(llr, scene.llrs(oracles.enumeration))


def test_flat_llrs_equal_enumeration():
    scene = Scene("qpsk", [1, 3, 2], symbols=1, num_taps=1, antennas=3, streams=(1, 2))
    llr = qadc.QMLDetector(scene.adc, "qam", 2)(
        scene.y[:, 0, :, 0], scene.channel[..., 0], scene.no * np.eye(3)
    )
    assert_llrs_match(llr, scene.llrs(oracles.enumeration)[:, 0])


def test_the_selector_sums_over_each_antennas_thresholds():
    scene = Scene(bits=BITS, antennas=4, num_taps=5, dominant=([0, 3], [1]))
    expected = sum(
        qadc.selection_nmse(LowResADC(bits), scene.h[:, :, [k]], 0.2, scene.taps)
        for k, bits in enumerate(BITS)
    )
    np.testing.assert_allclose(
        qadc.selection_nmse(scene.adc, scene.h, 0.2, scene.taps), expected, 1e-5
    )


def test_trained_thresholds_stay_in_order_and_are_stored(rng):
    adc = LowResADC([1, 2], step=0.5, trainable_thresholds=True)
    adc.set_weights([np.array([[0.1, 9, -9], [0.4, -0.5, 0]])])
    np.testing.assert_allclose(adc.thresholds, [[0.1] * 3, [-0.5, 0, 0.4]])
    with tf.GradientTape() as tape:
        total = tf.reduce_sum(adc(rng.normal(size=(50, 2))))
    gradient = tape.gradient(total, adc.trainable_weights)[0].numpy()
    np.testing.assert_array_equal(gradient < 0, [[True, False, False], [True] * 3])
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(adc))
    assert copy.matches(LowResADC([1, 2], step=0.5))
    assert not copy.matches(adc)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LowResADC([]), "empty"),
        (lambda: LowResADC([1, 0]), "num_bits"),
        (lambda: LowResADC([20] * 8), "limit"),
        (lambda: LowResADC([1, 1], levels=[-1, 1]), "Leave `levels`"),
        (lambda: LowResADC(BITS)(np.ones([1, 1, 3, 4])), "4 antennas, but the signal has 3"),
        (lambda: qadc.DominantTapSelector(LowResADC(BITS))(np.ones([1] * 7), 1), "4 antennas"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
