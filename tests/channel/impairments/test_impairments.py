import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy import signal
from sionna.phy import config

from sionna_qadc import CarrierOffset, FractionalDelay, IQImbalance, PhaseNoise

TIME = np.arange(3000)


def burst(time):
    """Tones up to 0.47 of the sample rate, which fade before the frame's ends."""
    tones = np.exp(2j * np.pi * np.array([-0.47, -0.2, 0.05, 0.44]) * time[..., None]).sum(-1)
    return tones * np.exp(-(((time - 1500) / 400) ** 2))


def test_a_delay_samples_the_signal_at_other_times():
    delays = np.array([0, 0.3, -2.5, 100.75])
    y = FractionalDelay()(np.tile(burst(TIME), (4, 2, 1)), delay=delays)
    np.testing.assert_allclose(y[:, 1], burst(TIME - delays[:, None]), atol=1e-4)
    assert not np.any(FractionalDelay()(burst(TIME), delay=5000))


def test_drawn_delays_and_offsets_fill_their_range():
    tone = np.tile(np.exp(0.3j * TIME[:200]), (300, 1))
    delays = -np.angle(FractionalDelay(4.0)(tone)[:, 100] / tone[:, 100]) / 0.3
    y = CarrierOffset(20, clock_drift=False)(tone).numpy() / tone
    ppm = np.angle(y[:, 100] / y[:, 0]) / (200 * np.pi) * 1.76e9 / 60.48e3
    for shares in (delays / 4, ppm / 40 + 0.5, np.angle(y[:, 0]) / (2 * np.pi) + 0.5):
        np.testing.assert_allclose(np.sort(shares), np.linspace(0, 1, 300), atol=0.09)


def test_the_clock_drifts_with_the_carrier():
    ppm = np.array([[900.0], [-40]])
    layer = CarrierOffset(carrier_frequency=5e9, sample_rate=1e8, random_phase=False)
    y = layer(np.tile(burst(TIME), (2, 1)), ppm=ppm[:, 0])
    expected = burst(TIME * (1 + 1e-6 * ppm)) * np.exp(2j * np.pi * 1e-6 * ppm * 50 * TIME)
    np.testing.assert_allclose(y, expected, atol=1e-3)


def test_phase_noise_has_the_tgad_spectrum_from_its_first_sample():
    phase = np.angle(PhaseNoise(num_oscillators=2)(np.ones((100, 2, 2**14), np.complex64)))
    np.testing.assert_array_equal(phase[:, 0], phase[:, 1])
    f, psd = signal.welch(phase[:, 0], 1.76e9, nperseg=2**13, return_onesided=False, detrend=False)
    ratio = psd.mean(0) / (2e-9 * (1 + (f / 1e8) ** 2) / (1 + (f / 1e6) ** 2))
    for low, high in [(0, 1e6), (1e6, 1e7), (1e7, 1e8), (1e8, 8e8)]:
        assert ratio[(f >= low) & (f < high)].mean() == pytest.approx(1, abs=0.1)
    assert phase[:, 0, 0].var() == pytest.approx(phase.var(), rel=0.4)


def test_iq_imbalance_scales_and_opens_the_axes():
    layer = IQImbalance(2, 10)
    i, q = layer([1, 1j]).numpy()
    assert 20 * np.log10(abs(i / q)) == pytest.approx(2, abs=1e-4)
    assert np.degrees(np.angle(q / i)) == pytest.approx(100, abs=1e-4)
    lines = np.abs(np.fft.fft(layer(1j ** np.arange(4)))) ** 2 / 16
    assert 10 * np.log10(lines[3] / lines[1]) == pytest.approx(layer.image_db, abs=1e-3)
    assert lines.sum() == pytest.approx(1)


def test_stored_layers_give_the_same_under_xla_and_have_a_gradient():
    layers = [FractionalDelay(3), CarrierOffset(500), PhaseNoise(psd_dbc=-80), IQImbalance(1, -3)]
    copies = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(layers))
    x = tf.constant(burst(TIME[None, None, 1400:1500]), tf.complex64)

    def through(chain, x):
        for layer in chain:
            x = layer(x)
        return x

    config.seed = 3
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = through(layers, x)
    assert np.any(tape.gradient(y, x))
    config.seed = 3
    config.tf_rng  # noqa: B018
    compiled = tf.function(lambda x: through(copies, x), jit_compile=True)
    np.testing.assert_allclose(compiled(x), y, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CarrierOffset(2.4e6), "`max_ppm`"),
        (lambda: PhaseNoise(pole_frequency=1e9), "`pole_frequency`"),
        (lambda: IQImbalance(phase_deg=90), "`phase_deg`"),
        (lambda: FractionalDelay()(1.0), "`x` must have shape"),
        (lambda: FractionalDelay()(np.ones((2, 8)), delay=[1, 2, 3]), "batch size of `delay`"),
        (lambda: CarrierOffset()(np.ones((2, 8)), ppm=np.nan), "`ppm` holds NaN"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
