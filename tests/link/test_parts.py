"""Links with users' own parts, and with every kind of ADC and constellation."""

import warnings

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm
from sionna.phy import config
from sionna.phy.mapping import Constellation
from sionna.phy.utils import sim_ber

import sionna_qadc as qadc
from sionna_qadc.link import link as link_module
from tests.link.building import BPSK, errors, make

SPARSE = {"estimator": qadc.SparseChannelEstimator, "num_pilots": 60}
REFINED = SPARSE | {"num_rounds": 2, "refine_channel": True}


class Correlator(qadc.ChannelEstimator):
    def __init__(self, adc, shrink=1.0):
        super().__init__(adc)
        self.shrink = shrink

    def estimate(self, training):
        windows = tf.signal.frame(training.y, training.pilots.shape[2], 1)
        sums = tf.einsum("brlp,btp->brtl", windows, tf.math.conj(training.pilots))
        return self.shrink * sums / training.pilots.shape[2], 0.01


class Matched(qadc.Detector):
    def logits(self, frames):
        windows = tf.signal.frame(frames.y, frames.h.shape[3], 1)
        z = tf.einsum("brnl,brtl->btn", windows, tf.math.conj(frames.h))
        return frames.log_prior + tf.math.real(z[:, :, None] * tf.math.conj(frames.points)[:, None])


class Doubling(qadc.Code):
    def __init__(self, k):
        super().__init__(k, 2 * k)

    def encode(self, bits):
        return tf.tile(bits, [1, 2])

    def estimate_bits(self, llr):
        return sum(tf.split(llr, 2, 1))


def own_link(**options):
    options |= {"estimator": lambda adc: Correlator(adc, shrink=0.9), "num_pilots": 50}
    return make(Matched, 2, (4, 1, 2), lambda: Doubling(20), **options)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_own_parts_run_in_every_mode_and_survive_saving(precision, tmp_path):
    config.precision = precision
    link, rates = own_link(), []
    link.save(tmp_path / "own.keras")
    copy = keras.saving.load_model(tmp_path / "own.keras")
    assert copy.estimator.shrink == 0.9
    for model, mode in ((link, None), (copy, "graph"), (link, "xla")):
        config.seed = 1
        settings = {"graph_mode": mode, "verbose": False}
        rates.append(float(sim_ber(model, [-3.0], 32, 1, **settings)[0][0]))
    assert 0 < rates[0] < 0.1 and rates == [rates[0]] * 3


def test_rounds_need_a_decoder_with_codeword_llrs():
    with pytest.raises(ValueError, match=r"`num_rounds` above 1.*Doubling"):
        own_link(num_rounds=2)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda t: t.y, "the pair"),
        (lambda t: (t.y, 0.0), r"taps of shape .* = \[1, 1, 1, 2\]"),
        (lambda t: (t.y[:, None] * np.nan, 0.0), r"estimate\(\)\[0\]` holds NaN"),
        (lambda t: (t.y[:, None], -1.0), r"estimate\(\)\[1\]` holds a negative"),
    ],
)
def test_a_faulty_estimator_is_named(result, message):
    faulty = type(
        "Faulty",
        (qadc.ChannelEstimator,),
        {"estimate": staticmethod(result), "__module__": __name__},
    )
    with pytest.raises((TypeError, ValueError), match=message):
        faulty(None)(np.ones((1, 1, 1, 2)), np.ones((1, 1, 1, 1)), 1.0)


def test_a_part_for_another_adc_is_warned_of():
    adc, other, channel = qadc.LowResADC(1), qadc.LowResADC(2, step=2.0), make().channel

    def build(link=adc, detector=adc, selector=adc, estimator=adc):
        chosen = qadc.QBPDetector(detector, *BPSK, selector=qadc.DominantTapSelector(selector))
        qadc.SingleCarrierLink(channel, link, chosen, estimator=qadc.LSChannelEstimator(estimator))

    for part in ("detector", "selector", "estimator"):
        with pytest.warns(UserWarning, match=f"ADC of its {part}") as caught:
            build(**{part: other})
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            build(**{part: None})
            build(**{part: qadc.LowResADC(1)})
    with pytest.warns(UserWarning, match="differs"):
        build(link=None)


def custom(points):
    return {"constellation": Constellation("custom", 1, points=points)}


@pytest.mark.parametrize("kind", [qadc.BussgangLMMSEDetector, qadc.OFDMMMSEDetector])
def test_ebno_counts_the_energy_of_a_constellation_as_it_is_trained(kind):
    points, h = tf.Variable([3 + 0j, -3], dtype=tf.complex64), np.ones((1,) * 7, complex)
    link = make(kind, None, (1, 1, 1), None, num_bits=500, detector=custom(points))
    graph = tf.function(link)
    for size in (3, 0.2):
        points.assign([size + 0j, -size])
        ber = errors(graph, 40, 0.0, h=h).mean()
        assert ber == pytest.approx(norm.sf(np.sqrt(2)), rel=0.08)


def test_pilots_and_refinement_follow_the_energy_of_the_constellation():
    unit, large = (
        errors(make(qadc.QEPDetector, None, detector=custom([size, -size]), **REFINED), 16, -3.5)
        for size in (1.0, 4.0)
    )
    assert unit.any() and not unit.any(1).all()
    np.testing.assert_array_equal(unit.any(1), large.any(1))


@pytest.mark.parametrize("bits", [1, 3, [1, 1, 3, 3]])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (qadc.QEPDetector, REFINED),
        (qadc.QEPDetector, {"estimator": qadc.LSChannelEstimator, "num_pilots": 60}),
        (qadc.OFDMBussgangDetector, SPARSE),
        (qadc.OFDMBussgangDetector, {}),
    ],
)
def test_auto_range_needs_no_care_for_path_loss(kind, options, bits):
    h = make().channel.sample(8)
    for agc in (None, qadc.AGC()):
        link = make(kind, bits, auto_range=True, agc=agc, **options)
        assert errors(link, 8, 6 + 80, h=1e-4 * h).any(1).sum() <= (bits != 3)


def test_an_extrinsic_detector_gives_the_same_rounds():
    plain, extrinsic = (
        errors(make(qadc.QEPDetector, num_rounds=2, detector={"extrinsic": flag}), 16, -2.5).any(1)
        for flag in (False, True)
    )
    assert plain.any()
    np.testing.assert_array_equal(plain, extrinsic)


def test_skipping_decoded_frames_changes_no_result(monkeypatch):
    link = make(qadc.QEPDetector, **REFINED)
    skipping = errors(link, 40, -1.5)
    monkeypatch.setattr(link_module, "update_rows", lambda run, inputs, *_: run(inputs))
    assert 0 < skipping.any(1).sum() < 40
    np.testing.assert_array_equal(skipping.any(1), errors(link, 40, -1.5).any(1))


@pytest.mark.parametrize("known", [True, False])
def test_the_estimator_is_told_the_length_only_if_that_is_known(known):
    supports = []

    class Spy(Correlator):
        def estimate(self, training):
            supports.append(training.support.numpy())
            return super().estimate(training)

    link = make(Matched, 2, (1, 1, 4), None, estimator=Spy, num_pilots=9, known_length=known)
    type(link).from_config(link.get_config())(1, 0.0, h=np.reshape([1, 1, 0, 0j], (1,) * 6 + (4,)))
    assert supports[0].tolist() == [[1, 1, 1 - known, 1 - known]]


@pytest.mark.slow
def test_a_refining_link_in_double_precision_counts_the_same_in_every_mode():
    config.precision = "double"
    options = REFINED | {"estimator": qadc.LSChannelEstimator, "agc": qadc.AGC()}
    link = make(qadc.BussgangLMMSEDetector, [1, 3], (2, 1, 2), auto_range=True, **options)
    modes = link, tf.function(link), tf.function(link, jit_compile=True)
    eager, *others = (errors(mode, tf.constant(20), 0.0).any(1) for mode in modes)
    assert 0 < eager.sum() < 20
    np.testing.assert_array_equal(others, [eager] * 2)
