import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from sionna.phy import SPEED_OF_LIGHT, config
from sionna.phy.channel import TimeChannel
from sionna.phy.channel.tr38901 import Antenna, PanelArray

from sionna_qadc import NYUSIM, SparseISIChannel, planar_array
from sionna_qadc.channel.generation.clusters import SCENARIOS, draw_paths


def powers_and_delays(model, count=4000):
    a, tau = model(count, 1, 1e9)
    return abs(a.numpy().reshape(count, -1).astype(complex)) ** 2, 1e9 * tau.numpy()[:, 0, 0]


@pytest.mark.parametrize(("scenario", "median"), [("28ghz-nlos", 28), ("73ghz-nlos", 32)])
def test_median_delay_spread(scenario, median):
    power, delay = powers_and_delays(NYUSIM(scenario), 10_000)
    mean = np.sum(power * delay, 1, keepdims=True)
    assert np.median(np.sqrt(np.sum(power * (delay - mean) ** 2, 1))) == pytest.approx(median, 0.06)


def test_sparsity_at_one_gigahertz():
    used = SparseISIChannel(NYUSIM("28ghz-nlos"), 1e9, 3000).sample(4000).numpy() != 0
    used = used.reshape(4000, -1)
    length = 3000 - used[:, ::-1].argmax(1)
    assert np.median(used.sum(1)) == pytest.approx(53, abs=2)
    assert np.median(length) == pytest.approx(620, rel=0.05)
    assert np.mean(length < 336) == pytest.approx(0.28, abs=0.025)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_clusters(scenario):
    power, delay = powers_and_delays(NYUSIM(scenario, precision="double"))
    np.testing.assert_allclose(power.sum(1), 1)
    power, delay = power.reshape(-1, 6, 30), delay.reshape(-1, 6, 30)
    subpaths = (power > 0).sum(2)
    for counts in (subpaths[:, 0], (subpaths > 0).sum(1)):
        assert scipy.stats.chisquare(np.bincount(counts)[1:]).pvalue > 1e-3
    assert (delay[:, 0, 0] == 0).all()

    # With two clusters the gap is the difference of two exponentials, and so one itself.
    expected = SCENARIOS[scenario]
    two = (subpaths > 0).sum(1) == 2
    gap = delay[two, 1, 0] - delay[two, 0].max(1) - 27.5
    assert scipy.stats.kstest(gap / expected.mean_gap_ns, "expon").pvalue > 1e-3

    # What is left of a power ratio after the decay is the difference of two shadowing terms.
    several = subpaths[:, 0] > 1
    for ratio, lag, decay in (
        (power[two, 1].sum(1) / power[two, 0].sum(1), delay[two, 1, 0], expected.cluster),
        (power[several, 0, 1] / power[several, 0, 0], delay[several, 0, 1], expected.subpath),
    ):
        shadowing = 10 * np.log10(ratio * np.exp(lag / decay.time_ns)) / decay.shadowing_db
        assert scipy.stats.kstest(shadowing / np.sqrt(2), "norm").pvalue > 1e-3


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_angles(scenario):
    _, _, *directions = draw_paths(4000, scenario, None, tf.float32)
    ends = (SCENARIOS[scenario].arrival, SCENARIOS[scenario].departure)
    for direction, lobes, kurtosis in zip(directions, ends, (3, 0), strict=True):
        azimuth, elevation = np.degrees(direction).swapaxes(0, 1)
        assert abs(np.exp(1j * np.radians(azimuth)).mean()) < 0.04
        assert elevation.mean() == pytest.approx(lobes.elevation_mean, abs=0.3)
        spread = np.hypot(lobes.elevation_std, lobes.elevation_offset_std)
        assert elevation.std() == pytest.approx(spread, rel=0.03)
        # Draws with one lobe show the offsets alone.
        one = azimuth.std(1) < 1.25 * lobes.azimuth_offset_std
        assert one.mean() == pytest.approx(scipy.stats.poisson.cdf(1, lobes.mean_count), abs=0.03)
        assert azimuth[one].std(1).mean() == pytest.approx(lobes.azimuth_offset_std, rel=0.02)
        assert scipy.stats.kurtosis(elevation[one], 1).mean() == pytest.approx(kurtosis, abs=0.5)


def test_dynamic_range_drops_just_the_weak_paths():
    full, _ = powers_and_delays(NYUSIM("28ghz-nlos"), 50)
    config.seed = 1
    limited, _ = powers_and_delays(NYUSIM("28ghz-nlos", dynamic_range_db=30), 50)
    kept = full * (full >= 1e-3 * full.max(1, keepdims=True))
    np.testing.assert_allclose(limited, kept / kept.sum(1, keepdims=True), rtol=1e-4)


def test_paths_are_plane_waves_on_the_arrays():
    tx, rx = planar_array(2, 3), PanelArray(2, 2, "single", "V", "38.901", 28e9, 2, 1, 3.0)
    gain, _, arrival, departure = draw_paths(2, "28ghz-nlos", None, tf.float32)

    def response(array, azimuth, elevation):
        theta, phi = np.pi / 2 - elevation, np.angle(np.exp(1j * azimuth))
        unit = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
        lead = np.einsum("ak,kbp->bap", array.ant_pos, unit) * 28e9 / SPEED_OF_LIGHT
        return np.exp(2j * np.pi * lead) * array.ant_pol1.field(theta, phi)[0].numpy()[:, None]

    ends = response(rx, *np.swapaxes(arrival, 0, 1)), response(tx, *np.swapaxes(departure, 0, 1))
    config.seed = 1
    a, _ = NYUSIM("28ghz-nlos", tx, rx)(2, 1, 1e9)
    expected = np.einsum("bp,brp,btp->brtp", gain, *ends)
    np.testing.assert_allclose(a[:, 0, :, 0, :, :, 0], expected, atol=1e-4)


def test_feeds_sionnas_time_channel():
    model = NYUSIM("28-73ghz-los", rx_array=planar_array(1, 2))
    channel = TimeChannel(model, 1e7, 5, l_min=-2, l_max=8, return_channel=True)
    x = tf.ones([2, 1, 1, 5], tf.complex64)
    r, h = channel(x)
    np.testing.assert_allclose(SparseISIChannel()(x, h=h)[0], r, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "28ghz"}, "`scenario`.*28ghz-nlos"),
        ({"rx_array": (8, 8)}, "`rx_array`"),
        ({"tx_array": Antenna("dual", "VH", "omni", 28e9)}, "`tx_array` is dual"),
        ({"dynamic_range_db": -30}, "`dynamic_range_db`"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NYUSIM(**({"scenario": "28ghz-nlos"} | options))
