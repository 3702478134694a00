import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, stats

import sionna_qadc as qadc


def bsc_capacity(p):
    return 1 - stats.entropy([p, 1 - p], base=2)


def test_one_bit_qpsk_has_the_capacity_of_a_binary_symmetric_channel(rng):
    bits, adc = rng.integers(2, size=(8, 1, 1, 5000)), qadc.LowResADC(1)
    rails = (1 - 2 * bits) / 2**0.5 + 0.5 * rng.normal(size=bits.shape)
    y = adc(rails[..., ::2] + 1j * rails[..., 1::2])
    llr = qadc.QBCJRDetector(adc, "qam", 2)(y, np.ones((1,) * 7), 0.5)
    rate = float(qadc.achievable_rate(llr, bits))
    assert rate == pytest.approx(bsc_capacity(np.mean((rails < 0) != bits)), abs=1e-6)
    assert rate == pytest.approx(bsc_capacity(stats.norm.sf(2**0.5)), abs=0.015)


@pytest.mark.parametrize("factor", [1e-20, 1, 1e20])
def test_bpsk_in_gaussian_noise_whatever_the_scale_of_the_llrs(factor):
    llr = stats.norm(2, 2).ppf((np.arange(20000) + 0.5) / 20000)
    loss, _ = integrate.quad(
        lambda x: stats.norm(2, 2).pdf(x) * np.logaddexp2(0, -x / np.log(2)), -30, 30
    )
    assert qadc.achievable_rate(-factor * llr, 0 * llr) == pytest.approx(1 - loss, abs=1e-4)


@pytest.mark.parametrize(
    ("llr", "rate"),
    [
        ([np.inf] * 4, 1),
        ([1e-3] * 4, 1),
        ([np.inf, np.inf, np.inf, 0], 0.75),
        ([np.inf, np.inf, np.inf, -np.inf], bsc_capacity(0.25)),
        ([3, 3, 3, -np.inf], 0),
        ([0] * 4, 0),
        ([-2, -2, -2, 1], 0),
    ],
)
def test_extreme_llrs(llr, rate):
    assert qadc.achievable_rate(llr, [True] * 4) == pytest.approx(rate, abs=1e-9)


@pytest.mark.parametrize("xla", [False, True])
def test_the_gradient_in_a_graph(xla):
    llr, bits, step = np.array([2.0, -1, 3, 0.5]), np.ones(4), 1e-4 * np.eye(4)
    gradient = tf.function(
        lambda x: tf.gradients(qadc.achievable_rate(x, bits), x), jit_compile=xla
    )
    rise = qadc.achievable_rate(llr + step[1], bits) - qadc.achievable_rate(llr - step[1], bits)
    assert float(gradient(tf.constant(llr))[0][1]) == pytest.approx(rise / 2e-4, rel=1e-4)


@pytest.mark.parametrize(
    ("llr", "bits", "message"),
    [
        ([1.0, 2.0], [[1], [0]], "one shape"),
        ([], [], "not be empty"),
        ([np.nan], [1], "`llr` holds NaN"),
        ([1, 0], [2.5, -1], "`bits` must be zeros and ones"),
    ],
)
def test_bad_input_is_named(llr, bits, message):
    with pytest.raises(ValueError, match=message):
        qadc.achievable_rate(llr, bits)
