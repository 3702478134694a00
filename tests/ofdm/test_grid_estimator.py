import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import ofdm

from sionna_qadc import LowResADC, ResourceGridADC, ResourceGridDetector, ResourceGridEstimator
from tests.reference import grids
from tests.reference.grids import mean_square, receive
from tests.reference.quality import error_rates

# The grid, the ADC's bits, the channel, and the most error in dB.
CASES = {
    "1 bit": (grids.kronecker, 1, {}, -10),
    "mixed, two receivers": (grids.kronecker, [1, 2, 3, 8], {"num_rx": 2}, -13),
    "long and fast": (grids.kronecker, 4, {"delay": 0.08, "doppler": 0.025}, -13),
    "subbands": (lambda: grids.kronecker(202, 1), 3, {"antennas": 1, "batch": 12}, -20),
    "diamond": (grids.diamond, 3, {}, -8),
    "code division": (lambda: grids.pusch([0, 1, 2, 3]), None, {}, -22),
    "double symbols": (lambda: grids.pusch([0, 1, 6, 7], length=2, config_type=2), 4, {}, -19),
    "data beside DMRS": (lambda: grids.pusch([0, 1], num_cdm_groups_without_data=1), 3, {}, -17),
}


@pytest.mark.parametrize("case", CASES)
def test_the_error_is_small_and_honestly_stated(case, rng):
    make, bits, channel, most = CASES[case]
    grid, adc = make(), bits and LowResADC(bits, auto_range=True)
    _, r, h = receive(grid, rng, 0.02, **channel)
    h_hat, err_var = ResourceGridEstimator(adc, grid)(ResourceGridADC(adc)(1e-6 * r), 0.02e-12)
    error = mean_square(1e6 * h_hat.numpy() - h)
    assert 10 * np.log10(error) < most
    assert 0.6 < 1e12 * np.mean(err_var) / error < 2


@pytest.mark.parametrize(("bits", "doppler"), [(1, 0.002), (3, 0.03)])
def test_refinement_comes_near_the_true_channel_from_any_estimate(bits, doppler, rng):
    grid, adc = grids.kronecker(), LowResADC(bits, auto_range=True)
    sent, r, h = receive(grid, rng, 0.3, doppler=doppler)
    y = ResourceGridADC(adc)(r)

    def errors(h_hat, err_var, **options):
        detector = ResourceGridDetector(adc, "qam", 2, resource_grid=grid, **options)
        return error_rates(detector(y, h_hat, err_var, 0.3), sent)

    rough = ofdm.LSChannelEstimator(grid, "lin")(y, 0.3)
    best, plain = (
        errors(h, 0.0, estimated_from_y=False)[0],
        errors(*rough, estimated_from_y=True)[0],
    )
    observed, predicted = errors(*rough, estimated_from_y=True, refine_channel=True)
    assert observed - best < 0.3 * (plain - best)
    assert 0.6 < predicted / observed < 1.5


def test_a_restored_copy_agrees_in_a_graph_and_in_double_precision(rng):
    grid, adc = grids.kronecker(28, 1), LowResADC(2, precision="double")
    y = ResourceGridADC(adc)(receive(grid, rng, 0.1, batch=2).r)
    expected = ResourceGridEstimator(adc, grid, 3)(y, 0.1)
    stored = keras.saving.serialize_keras_object(ResourceGridEstimator(adc, grid, 3, "double"))
    copy = keras.saving.deserialize_keras_object(stored)
    spec = tf.TensorSpec([None, *y.shape[1:]], y.dtype)
    for actual, goal in zip(tf.function(lambda y: copy(y, 0.1), [spec])(y), expected, strict=True):
        np.testing.assert_allclose(actual, goal, rtol=1e-2, atol=1e-3)


def test_silence_gives_finite_results():
    grid = grids.kronecker(28, 1)
    y = np.zeros([1, 1, 2, 14, 28], complex)
    estimate = ResourceGridEstimator(None, grid, 3)(y, 0.0)
    detector = ResourceGridDetector(
        None, "qam", 2, resource_grid=grid, estimated_from_y=False, refine_channel=True
    )
    np.testing.assert_allclose(estimate[0], 0, atol=1e-6)
    np.testing.assert_allclose(detector(y, *estimate, 0.0), 0, atol=1e-3)


def test_a_grid_without_pilots_is_refused():
    with pytest.raises(ValueError, match="no pilots for stream 0"):
        ResourceGridEstimator(None, ofdm.ResourceGrid(2, 8, 1e3))
