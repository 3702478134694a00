import warnings

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ApplyTimeChannel, RayleighBlockFading

from sionna_qadc import (
    NYUSIM,
    AnalogBeamformer,
    ExponentialPDP,
    MeasuredChannel,
    SparseISIChannel,
    planar_array,
)


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-4), ("double", 1e-12)])
@pytest.mark.parametrize("h_batch", [1, 3])
@pytest.mark.parametrize(("num_symbols", "num_taps"), [(9, 1), (9, 3), (20, 11), (4, 30)])
def test_given_taps_equal_numpy(rng, num_symbols, num_taps, h_batch, precision, tolerance):
    x, h = gaussian(rng, 3, 2, 2, num_symbols), gaussian(rng, h_batch, 1, 3, 2, 2, 1, num_taps)
    expected = np.zeros((3, 1, 3, num_symbols + num_taps - 1), complex)
    for b, rx, tx, ant in np.ndindex(3, 3, 2, 2):
        expected[b, 0, rx] += np.convolve(x[b, tx, ant], h[b % h_batch, 0, rx, tx, ant, 0])
    r, same = SparseISIChannel(normalize=True, precision=precision)(x, 0, h=h)
    np.testing.assert_allclose(r, expected, atol=tolerance)
    np.testing.assert_allclose(same, h, atol=tolerance)


@pytest.mark.parametrize("h_batch", [1, 3])
def test_time_varying_taps_equal_sionna(rng, h_batch):
    x, h = gaussian(rng, 3, 2, 1, 7), gaussian(rng, h_batch, 1, 2, 2, 1, 10, 4)
    expected = ApplyTimeChannel(7, 4)(x, np.broadcast_to(h, (3, *h.shape[1:])))
    np.testing.assert_allclose(SparseISIChannel()(x, h=h)[0], expected, atol=1e-5)


def test_a_frame_too_long_for_a_dense_matrix():
    x, h = np.ones((1, 1, 1, 200_000)), np.zeros((1, 1, 1, 1, 1, 1, 100_000))
    h[..., [0, -1]] = 1
    r = SparseISIChannel()(x, h=h)[0][0, 0, 0].numpy()
    np.testing.assert_allclose(r[[0, 99_998, 99_999, 200_000]], [1, 1, 2, 1], atol=1e-4)


def test_noise_is_circular_with_the_variance_of_each_frame_and_antenna():
    no = np.array([[[0.5, 2.0]], [[0.0, 8.0]]])
    r = SparseISIChannel(ExponentialPDP(2, 1))(np.zeros((2, 1, 1, 40_000)), no)[0].numpy()
    np.testing.assert_allclose(np.mean(abs(r) ** 2, -1), no, rtol=0.02)
    assert np.all(abs(np.mean(r**2, -1)) <= 0.02 * no)


def test_exponential_profile():
    h = SparseISIChannel(ExponentialPDP(4, 2, decay=0.5)).sample(4000).numpy().reshape(-1, 6)
    power = np.exp(-0.5 * np.arange(6))
    np.testing.assert_allclose(h.T @ h.conj() / len(h), np.diag(power / power.sum()), atol=6e-3)
    assert np.mean(abs(h[:, 0]) ** 4) / np.mean(abs(h[:, 0]) ** 2) ** 2 == pytest.approx(2, 0.03)


def test_normalization_is_per_frame_and_after_the_cut():
    model = ExponentialPDP(3, 2, decay=0)
    h = SparseISIChannel(model, num_taps=2, normalize=True, allow_truncation=True).sample(5)
    energy = np.sum(abs(h) ** 2, -1).reshape(5, -1)
    np.testing.assert_allclose(energy.mean(1), 1, rtol=1e-5)
    assert energy.std(1).min() > 0.1


def test_truncation_warns_once_and_only_if_material():
    with pytest.warns(UserWarning, match=r"`num_taps`=2 cuts off about 1\d%.*6 taps") as caught:
        channel = SparseISIChannel(ExponentialPDP(4, 2), num_taps=2)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        channel.sample(2)
        SparseISIChannel(ExponentialPDP(4, 2), num_taps=5)
        SparseISIChannel(ExponentialPDP(4, 2), pulse="sinc")
        SparseISIChannel(ExponentialPDP(4, 2), num_taps=2, allow_truncation=True)


def test_construction_leaves_the_generator_alone():
    state = config.tf_rng.state.numpy()
    SparseISIChannel(RayleighBlockFading(1, 2, 1, 1))
    np.testing.assert_array_equal(config.tf_rng.state, state)


@pytest.mark.parametrize("pulse", ["nearest", "raised-cosine"])
def test_modes_draw_the_same(rng, pulse):
    channel = SparseISIChannel(ExponentialPDP(2, 2), pulse=pulse, normalize=True)
    x = tf.constant(gaussian(rng, 3, 1, 2, 12), tf.complex64)
    signature = [tf.TensorSpec([None, 1, 2, 12], tf.complex64), tf.TensorSpec([])]
    results = []
    for run in (
        channel,
        tf.function(lambda x, no: channel(x, no), input_signature=signature),
        tf.function(lambda x, no: channel(x, no), jit_compile=True),
    ):
        config.seed = 5
        results.append(run(x, 0.3))
        assert not np.allclose(run(x, 0.3)[1], results[-1][1])
    for r, h in results[1:]:
        np.testing.assert_allclose(r, results[0][0], atol=1e-4)
        np.testing.assert_allclose(h, results[0][1], atol=1e-5)


@pytest.mark.parametrize(("steps", "num_taps"), [(1, 2), (1, 14), (4, 2)])
@pytest.mark.parametrize("graph", [False, True])
def test_gradients_equal_finite_differences(rng, steps, num_taps, graph):
    channel = SparseISIChannel(precision="double")
    inputs = [gaussian(rng, 2, 1, 1, 3), gaussian(rng, 1, 1, 2, 1, 1, steps, num_taps)]
    weights = gaussian(rng, 2, 1, 2, num_taps + 2)

    def loss(x, h):
        return tf.reduce_sum(tf.math.real(weights * channel(x, h=h)[0]) ** 2)

    def gradients(x, h):
        with tf.GradientTape() as tape:
            tape.watch([x, h])
            value = loss(x, h)
        return [tf.convert_to_tensor(gradient) for gradient in tape.gradient(value, [x, h])]

    found = (tf.function(gradients) if graph else gradients)(*map(tf.constant, inputs))
    for at, gradient in enumerate(found):
        step = 1e-6 * gaussian(rng, *gradient.shape)
        ends = [[v + s * step if i == at else v for i, v in enumerate(inputs)] for s in (1, -1)]
        change = (loss(*ends[0]) - loss(*ends[1])).numpy() / 2
        assert np.vdot(gradient, step).real == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pulse": "rect"}, "`pulse`"),
        ({"bandwidth": 0}, "`bandwidth`"),
        ({"num_taps": 0}, "`num_taps`"),
        ({"rolloff": 2}, "`rolloff`"),
        ({"normalize": "no"}, "`normalize`"),
        ({"pulse": "sinc", "num_taps": 6}, "lower `num_precursors`"),
        ({"model": "tdl"}, "`model`"),
        ({"model": RayleighBlockFading(2, 1, 1, 1)}, "2 receivers"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SparseISIChannel(**({"model": ExponentialPDP(1, 1)} | options))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x": np.ones((2, 5))}, "`x` must have shape"),
        ({"x": np.ones((2, 2, 1, 5))}, r"\[batch, 1, 2, num_symbols\]"),
        ({"x": np.full((2, 1, 2, 5), np.nan)}, "`x` holds NaN"),
        ({"no": -1.0}, "`no`"),
        ({"no": np.ones(3)}, "`no`"),
        ({"h": np.ones((3, 1, 1, 1, 2, 1, 2))}, "batch size of `h`"),
        ({"h": np.ones((2, 2, 1, 1, 2, 1, 2))}, "2 receivers"),
        ({"h": np.ones((2, 1, 1, 1, 2, 5, 2))}, "6 time steps"),
        ({"h": np.full((2, 1, 1, 1, 2, 1, 2), np.inf)}, "`h` holds NaN"),
    ],
)
def test_bad_inputs(inputs, message):
    with pytest.raises(ValueError, match=message):
        SparseISIChannel(ExponentialPDP(1, 2))(**({"x": np.ones((2, 1, 2, 5))} | inputs))


def test_no_model_and_no_taps():
    with pytest.raises(ValueError, match="pass `h`"):
        SparseISIChannel()(np.ones((2, 1, 2, 5)), 0.1)


def test_draws_beyond_any_memory_are_refused_at_once():
    with pytest.raises(ValueError, match="`num_taps`"):
        ExponentialPDP(4, 2, 10**7)
    large = NYUSIM("28ghz-nlos", planar_array(32, 32), planar_array(32, 32))
    for model in (large, AnalogBeamformer(large, 1, 1), ExponentialPDP(256, 16, 16384)):
        with pytest.raises(ValueError, match="Lower `batch_size`"):
            model(65536, 1, 1e9)
    sample = tf.function(SparseISIChannel(ExponentialPDP(4, 2), num_taps=2**20).sample)
    with pytest.raises(tf.errors.InvalidArgumentError, match="`batch_size` to 32 or less"):
        sample(tf.constant(65536))


@pytest.mark.parametrize("pulse", ["sinc", "raised-cosine"])
def test_paths_on_the_taps_need_no_pulse(pulse):
    taps = np.exp(-np.arange(3000) / 300)
    model = MeasuredChannel(taps=taps, sample_rate=1e9, normalize=False)
    h = SparseISIChannel(model, pulse=pulse).sample(128)
    np.testing.assert_allclose(h[-1, 0, 0, 0, 0, 0], np.pad(taps, 6), rtol=1e-6)
