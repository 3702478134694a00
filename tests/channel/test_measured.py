import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config

from sionna_qadc import MeasuredChannel, SparseISIChannel


def response(taps, rate, frequencies):
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(taps.shape[-1]) / rate, frequencies))


@pytest.mark.filterwarnings("ignore:.*(outside the measured band|do not decay)")
@pytest.mark.parametrize("bandwidth", [1e9, 1.76e9, 3.3e9, 2e10])
def test_resampling_keeps_the_frequency_response(rng, bandwidth):
    taps = rng.normal(size=(3, 2, 1, 90)) + 1j * rng.normal(size=(3, 2, 1, 90))
    model = MeasuredChannel(
        taps=taps, axes="frame rx tx tap", sample_rate=1e10, onset_db=None, normalize=False
    )
    band = np.linspace(-0.4, 0.4, 200) * min(bandwidth, 1e10)
    found, expected = (
        response(model.resampled(bandwidth), bandwidth, band),
        response(taps, 1e10, band),
    )
    np.testing.assert_allclose(abs(found), abs(expected), atol=0.15)
    # One delay for all antennas of a frame.
    between = [each[:, 0] * each[:, 1].conj() for each in (found, expected)]
    np.testing.assert_allclose(*between, rtol=0.01, atol=0.5)


@pytest.mark.parametrize("bandwidth", [1e9, 1.76e9, 1e10])
def test_one_path_becomes_one_tap_wherever_it_is(bandwidth):
    taps = 1e-4 * np.eye(200)[[0, 83, 84, 199]]
    found = MeasuredChannel(taps=taps, axes="frame tap", sample_rate=1e10).resampled(bandwidth)
    np.testing.assert_allclose(found[..., 0], 1)
    np.testing.assert_allclose(found[..., 1:], 0, atol=1e-9)


def test_leading_delay_is_common_to_the_antennas():
    taps = [[0.01, 0, 1, 0, 0], [0, 0.01, 0, 0, 3]]
    found = MeasuredChannel(taps=taps, axes="rx tap", sample_rate=1e9).resampled(1e9)
    np.testing.assert_allclose(found[0, :, 0], np.array([[1, 0, 0], [0, 0, 3]]) / np.sqrt(5))


def test_every_frame_is_drawn_equally_often_in_every_mode():
    taps = [[1, 0, 0], [2, 0, 5], [3, 1, 0]]
    model = MeasuredChannel(taps=taps, axes="frame tap", sample_rate=1e9, normalize=False)
    sample = SparseISIChannel(model).sample
    draws = []
    for run in (sample, tf.function(sample), tf.function(sample, jit_compile=True)):
        config.seed = 3
        draws.append(run(3000).numpy().reshape(-1, 3))
        np.testing.assert_array_equal(draws[-1], draws[0])
    rows, counts = np.unique(draws[0].real, axis=0, return_counts=True)
    assert rows.tolist() == taps
    np.testing.assert_allclose(counts, 1000, rtol=0.08)


def test_rates_that_do_not_fit():
    model = MeasuredChannel(taps=[1, 2], sample_rate=5e8)
    with pytest.warns(UserWarning, match="outside the measured band") as caught:
        SparseISIChannel(model, 1e9).sample(2)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="State both in Hz"):
        SparseISIChannel(model, 1.76)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either `path` or `taps`"),
        ({"path": [1, 2]}, "Use `taps`"),
        ({"taps": [1, 2]}, "`sample_rate`"),
        ({"taps": ["a"]}, "must be numbers"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MeasuredChannel(**options)
