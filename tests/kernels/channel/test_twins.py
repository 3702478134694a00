"""Each kernel of the channel against its twin in TensorFlow."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import PanelArray

from sionna_qadc import NYUSIM, AnalogBeamformer, SparseISIChannel, planar_array
from sionna_qadc.channel.convolution import transmit
from sionna_qadc.channel.generation.clusters import draw_paths
from sionna_qadc.channel.generation.pulses import paths_to_taps

PRECISIONS = [(tf.complex64, 1e-5), (tf.complex128, 1e-11)]


def on_both(function, seed=3 << 64 | 2**64 - 5000):
    """The seed makes the counter carry into its upper half."""
    results, states = [], []
    for engine in ("numba", "tensorflow"):
        config.tf_rng.reset_from_seed(seed | 0x123456789ABCDEF << 128)
        results.append(function(engine))
        states.append(config.tf_rng.state.numpy())
    np.testing.assert_array_equal(*states)
    return results


def gaussian(rng, dtype, *shape):
    return tf.constant(rng.normal(size=shape) + 1j * rng.normal(size=shape), dtype)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize(("antennas", "symbols", "taps"), [(1, 1, 1), (3, 37, 7), (2, 5, 40)])
def test_convolution_and_noise(rng, dtype, tolerance, cyclic, antennas, symbols, taps):
    x, h = gaussian(rng, dtype, 3, 2, symbols), gaussian(rng, dtype, 3, antennas, 2, taps)
    x = tf.concat([x[:1], tf.cast(tf.math.real(x[1:]), dtype)], 0)
    h *= tf.constant(rng.random(h.shape) < 0.5, dtype)
    no = tf.constant(rng.random((3, antennas)), dtype.real_dtype)
    for inputs in ((x, h, no), (x, h[:1], no[:1, :1]), (x, h, None)):
        found = on_both(lambda engine, inputs=inputs: transmit(*inputs, cyclic, engine))
        np.testing.assert_allclose(*found, atol=tolerance)


def test_gradients_see_the_same_noise(rng):
    inputs = [gaussian(rng, tf.complex64, *shape) for shape in ((2, 1, 9), (2, 2, 1, 3))]
    inputs.append(tf.constant([[0.5], [2.0]]))

    def gradients(engine):
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            loss = tf.reduce_sum(tf.abs(transmit(*inputs, engine=engine)))
        return map(tf.convert_to_tensor, tape.gradient(loss, inputs))

    for found, expected in zip(*on_both(gradients), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("antennas", [(1, 1, 1), (1, 2, 1), (3, 2, 2)])
def test_nearest_taps(rng, dtype, tolerance, antennas):
    gain = gaussian(rng, dtype, 4, 3, 2, 2, 9)
    position = tf.constant(rng.integers(-4, 16, (4, *antennas, 9)) / 2, dtype.real_dtype)
    for normalize in (False, True):
        found = on_both(lambda e, n=normalize: paths_to_taps(gain, position, 6, None, n, e))
        np.testing.assert_allclose(*found, atol=tolerance)
    for spoilt in ((gain * np.inf, position), (0 * gain, position * np.nan)):
        with pytest.raises(ValueError, match="`model` holds NaN"):
            paths_to_taps(*spoilt, 6, None, True, "numba")


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize(("scenario", "range_db"), [("28ghz-nlos", None), ("28-73ghz-los", 25)])
def test_nyusim_paths(dtype, tolerance, scenario, range_db):
    ours, theirs = on_both(lambda e: draw_paths(201, scenario, range_db, dtype.real_dtype, e))
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=10 * tolerance)
    np.testing.assert_allclose(ours.delay, theirs.delay, rtol=tolerance / 10)
    np.testing.assert_array_equal(np.round(1e9 * ours.delay), np.round(1e9 * theirs.delay))


def test_steering_through_patterns_and_panels():
    panels = PanelArray(2, 3, "single", "V", "38.901", 28e9, 2, 1, 3.0, precision="double")
    model = NYUSIM("28ghz-nlos", panels, panels, precision="double")
    draws = on_both(lambda engine: AnalogBeamformer(model, 2, 3, engine=engine).draw(5, 2, 1e9))
    for found, expected in zip(*draws, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_threads_do_not_change_a_draw(monkeypatch):
    model = AnalogBeamformer(NYUSIM("28ghz-nlos", planar_array(2, 2), planar_array(3, 3)), 1, 3)
    channel = SparseISIChannel(model, num_taps=336, normalize=True)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(
            tf.config.threading, "get_intra_op_parallelism_threads", lambda n=threads: n
        )
        config.seed = 1
        results.append(channel(tf.ones([7, 1, 1, 30], tf.complex64), 0.1))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_array_equal(found, expected)
