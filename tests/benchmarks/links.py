"""Whole links on the beamformed 1x8 channel, and where their time goes."""

import functools

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import Mapper

import sionna_qadc as qadc
from sionna_qadc.core import random
from sionna_qadc.estimation.estimator import sent_length
from tests.benchmarks.cases import EBNO_DB, capped_bp, link_with, nlos_channel
from tests.benchmarks.literal import LiteralBP
from tests.benchmarks.timing import MODES, compiled, ms_per_frame, seconds, table

BATCH = 128
MODULATIONS = {"BPSK": ("pam", 1), "4-QAM": ("qam", 2)}
_channel = functools.cache(nlos_channel)


def _job(function, *inputs, mode="graph", batch=BATCH):
    return functools.partial(compiled(function, mode), *inputs), batch


def _link(detector, batch=BATCH, **options):
    link = link_with(detector, _channel(), **options)
    return _job(link, batch, tf.constant(EBNO_DB), batch=batch)


def _frames(modulation):
    """The symbols, the samples before the ADC, the taps and the noise."""
    config.seed = 1
    no = tf.constant(10 ** (-EBNO_DB / 10) / modulation[1])
    x = Mapper(*modulation)(random.bits([BATCH, 1, 1, 672], tf.float32))
    h = compiled(_channel().sample)(BATCH)
    return x, _channel()(x, no, h=h)[0], h, no


def _ep(modulation=("pam", 1)):
    return qadc.QEPDetector(qadc.LowResADC(2), *modulation)


def links():
    _, r, h, no = _frames(("pam", 1))
    inputs = qadc.LowResADC(2)(r[:8]), h[:8], no
    literals = {mode: capped_bp(LiteralBP, mode=mode) for mode in MODES}
    times = {}
    for mode, literal in literals.items():
        detect = compiled(literal)
        np.testing.assert_allclose(detect(*inputs), capped_bp()(*inputs), rtol=1e-3, atol=1e-3)
        times[mode] = seconds(detect, *inputs)
    mode = min(times, key=times.get)
    pairs = {
        (f"link with the literal Q-BP ({mode})", "link with Q-BP"): (
            _link(literals[mode], batch=32),
            _link(capped_bp()),
        ),
    }
    for name, modulation in MODULATIONS.items():
        _, r, h, no = _frames(modulation)
        detectors = _ep(modulation), capped_bp(modulation=modulation)
        pairs[f"Q-EP alone, {name}", f"Q-BP alone, {name}"] = [
            _job(detector, detector.adc(r), h, no) for detector in detectors
        ]
    rows = []
    for (a, b), jobs in pairs.items():
        first, second = ms_per_frame(jobs, budget=3.0)
        rows.append([a, first, b, second, first / second])
    return table("Links", ["A", "ms per frame", "B", "ms per frame", "A / B"], rows)


def profile():
    x, r, h, no = _frames(("pam", 1))
    channel, detector, code = _channel(), capped_bp(), qadc.IEEE80211adCode()
    y = detector.adc(r)
    estimate = h + 0.04 * random.complex_normal(h.shape, h.dtype)
    on_tensorflow = capped_bp(engine="tensorflow")
    llr, adc = tf.reshape(_ep()(y, h, no), [BATCH, -1]), detector.adc
    llr *= tf.reshape(tf.math.real(x), llr.shape)  # as if the codeword of zeros had been sent
    lengths = tf.maximum(sent_length(h), 1)
    pilots = qadc.random_pilots(BATCH, 1, 1, 672, 2 * lengths)
    sounding = adc(channel(pilots, no, h=h)[0]), pilots, no, lengths
    jobs = {
        "channel draw and beamformer": _job(lambda: channel.sample(BATCH)),
        "encoder": _job(code, random.bits([BATCH, code.k], tf.float32)),
        "convolution and noise": _job(lambda x, no, h: channel(x, no, h=h), x, no, h),
        "ADC": _job(adc, r),
        "LS estimator, 2L pilots": _job(qadc.LSChannelEstimator(adc), *sounding),
        "sparse estimator, 2L pilots": _job(qadc.SparseChannelEstimator(adc), *sounding),
        "tap selection": _job(detector.selector, h, no),
        "Q-BP, with its selection": _job(detector, y, h, no),
        "the same with no zero tap, as from an LS estimate": _job(detector, y, estimate, no),
        "the same on the TensorFlow engine": _job(on_tensorflow, y[:16], h[:16], no, batch=16),
        "Q-EP": _job(_ep(), y, h, no),
        "decoder": _job(code.decode, llr),
    }
    rows = zip(jobs, ms_per_frame(jobs.values()), strict=True)
    return table("Stages of the link", ["stage", "ms per frame"], rows)


def receivers():
    adc = qadc.LowResADC(2)
    detectors = {
        "Q-BP, at most 8 taps": capped_bp(),
        "Q-EP": _ep(),
        "Bussgang-LMMSE": qadc.BussgangLMMSEDetector(adc, "pam", 1),
        "OFDM-MMSE": qadc.OFDMMMSEDetector(adc, "pam", 1),
        "OFDM-Bussgang": qadc.OFDMBussgangDetector(adc, "pam", 1),
        "OFDM-Convex": qadc.OFDMConvexDetector(adc, "pam", 1),
        "OFDM-EP": qadc.OFDMEPDetector(adc, "pam", 1),
    }
    jobs = {name: _link(detector) for name, detector in detectors.items()}
    sparse = qadc.SparseChannelEstimator(adc)
    jobs["Q-EP, 3 rounds"] = _link(_ep(), num_rounds=3)
    jobs["LS + Q-BP"] = _link(capped_bp(), estimator=qadc.LSChannelEstimator(adc))
    jobs["Sparse + Q-EP"] = _link(_ep(), estimator=sparse)
    jobs["Sparse, refined + Q-EP, 3 rounds"] = _link(
        _ep(), estimator=sparse, num_rounds=3, refine_channel=True
    )
    rows = zip(jobs, ms_per_frame(jobs.values(), budget=3.0), strict=True)
    return table("The whole link with each receiver", ["receiver", "ms per frame"], rows)
