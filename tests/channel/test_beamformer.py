import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import RayleighBlockFading
from sionna.phy.channel.tr38901 import CDL

from sionna_qadc import NYUSIM, AnalogBeamformer, MeasuredChannel, SparseISIChannel, planar_array
from sionna_qadc.channel.generation.beams import design_beams

CASES = {
    "nyusim": lambda: (NYUSIM("28ghz-nlos", planar_array(4, 4), planar_array(8, 8)), 1, 8),
    "cdl": lambda: (CDL("B", 3e-8, 28e9, planar_array(2, 4), planar_array(4, 4), "uplink"), 2, 4),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """The paths between the antennas [B, R, T, P], between the RF chains, and the beams."""
    model, *chains = CASES[request.param]()
    config.seed = 3
    a = model(32, 1, 1e9)[0].numpy()[:, 0, :, 0, :, :, 0]
    config.seed = 3
    draw = AnalogBeamformer(model, *chains).draw(32, 1, 1e9)
    steered = draw.a.numpy()[:, 0, :, 0, :, :, 0]
    return a, steered, draw.rx_beams.numpy()[:, 0], draw.tx_beams.numpy()[:, 0]


def steer(a, rx, tx):
    return np.einsum("brw,brtp,btf->bwfp", rx.conj(), a, tx, optimize=True)


def energy(paths):
    return np.sum(abs(paths) ** 2, (1, 2, 3))


def test_result_is_the_channel_through_the_beams(case):
    a, steered, rx, tx = case
    np.testing.assert_allclose(steered, steer(a, rx, tx), atol=1e-4)


def test_constant_modulus_and_nearly_orthonormal(case):
    for beams in case[2:]:
        np.testing.assert_allclose(abs(beams), beams.shape[1] ** -0.5, rtol=1e-5)
        gram = beams.conj().swapaxes(1, 2) @ beams
        assert abs(gram - np.eye(beams.shape[2])).max() < 0.03


def test_more_gain_than_random_beams(case, rng):
    a, steered, *beams = case
    chance = [abs(b) * np.exp(2j * np.pi * rng.random(b.shape)) for b in beams]
    ratio = energy(steered) / energy(steer(a, *chance))
    assert ratio.min() > 1
    assert np.median(ratio) > 4


def test_as_much_gain_as_exact_decompositions(case):
    a, steered, rx, tx = case

    def exact(signatures, count):
        signatures = signatures.reshape(*signatures.shape[:2], -1)
        covariance = signatures @ signatures.conj().swapaxes(1, 2)
        vectors = np.linalg.eigh(covariance)[1][..., -count:]
        for _ in range(30):
            beams = np.exp(1j * np.angle(vectors)) / np.sqrt(vectors.shape[1])
            left, _, right = np.linalg.svd(beams, full_matrices=False)
            vectors = left @ right
        return beams

    best = steer(a, exact(a, rx.shape[2]), exact(a.conj().swapaxes(1, 2), tx.shape[2]))
    assert np.mean(energy(steered) / energy(best)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("loss", [1, 1e-12])
def test_one_plane_wave_gets_the_whole_array_gain(loss):
    wave = loss * np.outer(np.exp(0.7j * np.arange(16)), np.exp(-2j * np.arange(4)))[..., None]
    model = MeasuredChannel(taps=wave, axes="rx tx tap", sample_rate=1e9, normalize=False)
    a, _ = AnalogBeamformer(model, 1, 1)(1, 1, 1e9)
    assert abs(a.numpy().item() / loss) ** 2 == pytest.approx(64, rel=1e-4)


def test_each_transmitter_gets_its_own_beam():
    draw = AnalogBeamformer(RayleighBlockFading(1, 1, 3, 4), 1, 1).draw(2, 5, 1e9)
    config.seed = 1
    a, _ = RayleighBlockFading(1, 1, 3, 4)(2, 5)
    np.testing.assert_allclose(abs(draw.a), np.sum(abs(a), 4, keepdims=True) / 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "cols", "chains"), [(8, 8, 8), (9, 9, 3), (2, 2, 4), (1, 3, 1), (1, 1, 1)]
)
@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-2), ("double", 1e-9)])
def test_engines_design_the_same_beams(rows, cols, chains, precision, tolerance):
    model = NYUSIM("28ghz-nlos", planar_array(2, 2), planar_array(rows, cols), precision=precision)
    draws = []
    for engine in ("numba", "tensorflow"):
        config.seed = 5
        draws.append(AnalogBeamformer(model, 1, chains, engine=engine).draw(8, 1, 1e9))
    np.testing.assert_allclose(draws[0].rx_beams, draws[1].rx_beams, atol=tolerance)
    np.testing.assert_allclose(draws[0].tx_beams, draws[1].tx_beams, atol=tolerance)


@pytest.mark.parametrize("engine", ["numba", "tensorflow"])
def test_a_silent_channel_still_gets_beams(engine):
    beams = design_beams(tf.zeros([1, 3, 4], tf.complex64), 2, 2, engine)
    np.testing.assert_allclose(abs(beams), 0.5, rtol=1e-5)


@pytest.mark.slow
def test_modes_draw_the_same():
    model = NYUSIM("28ghz-nlos", planar_array(2, 2), planar_array(4, 4), dynamic_range_db=40)
    channel = SparseISIChannel(AnalogBeamformer(model, 1, 2), num_taps=336, normalize=True)
    graph = tf.function(channel.sample, input_signature=[tf.TensorSpec([], tf.int32)])
    draws = []
    for sample in (channel.sample, graph, tf.function(channel.sample, jit_compile=True)):
        config.seed = 4
        draws.append(sample(tf.constant(8)).numpy())
    for h in draws[1:]:
        np.testing.assert_allclose(h, draws[0], atol=3e-3)
        np.testing.assert_array_equal(h == 0, draws[0] == 0)


@pytest.mark.parametrize("model", [NYUSIM("28ghz-nlos"), RayleighBlockFading(1, 1, 1, 1)])
def test_more_chains_than_antennas(model):
    with pytest.raises(ValueError, match=r"`num_rx_rf` is 8.*only 1"):
        SparseISIChannel(AnalogBeamformer(model, 1, 8))
