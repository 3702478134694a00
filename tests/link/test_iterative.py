import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import sionna_qadc as qadc
from tests.fec.own import Repetition
from tests.reference.scenes import complex_normal

NO = 0.6


class FirstTap(qadc.Detector):
    def logits(self, frames):
        error = frames.y[:, :, None, None] - frames.h[..., None] * frames.points[:, None]
        distance = tf.abs(error) ** 2 / frames.no[..., None, None, None]
        return frames.log_prior - tf.reduce_sum(distance, 1)


@pytest.fixture(scope="module")
def encoder():
    return LDPC5GEncoder(120, 240)


def send(codewords, adc):
    channel = qadc.SparseISIChannel(qadc.ExponentialPDP(2, 2, 2))
    r, h = channel(Mapper("qam", 2)(np.reshape(codewords, (len(codewords), 1, 2, -1))), NO)
    return adc(r), h


@pytest.mark.parametrize(
    "kind", [qadc.QBCJRDetector, qadc.QBPDetector, qadc.QEPDetector, qadc.BussgangLMMSEDetector]
)
def test_rounds_lower_the_error_rate(kind, rng):
    adc, code, bits = qadc.LowResADC(3), qadc.LDPC5GCode(120, 240), rng.integers(2, size=(96, 120))
    y, h = send(RandomInterleaver(7)(code(bits)), adc)
    once, thrice = (
        np.any(
            code.decode(qadc.IterativeReceiver(kind(adc, "qam", 2), code, n, 7)(y, h, NO))[:, 0]
            != bits,
            1,
        ).mean()
        for n in (1, 3)
    )
    assert thrice < 0.9 * once


def test_only_extrinsic_llrs_are_exchanged_with_sionnas_decoder(encoder, rng):
    adc, decoder = qadc.LowResADC(2), LDPC5GDecoder(encoder, hard_out=False, return_infobits=False)
    detector = qadc.QBCJRDetector(adc, "qam", 2)
    y, h = send(encoder(rng.integers(2, size=(6, 2, 120)).astype(np.float32)), adc)
    first = detector(y, h, NO).numpy()
    posterior = decoder(first).numpy()
    prior, sure = posterior - first.clip(-20, 20), abs(posterior).min(-1, keepdims=True) > 5
    assert 0 < sure.mean() < 1
    expected = np.where(sure, first, detector(y, h, NO, prior).numpy() - prior)
    actual = qadc.IterativeReceiver(detector, decoder, 2)(y, h, NO)
    np.testing.assert_allclose(actual, expected[:, 0], atol=1e-3)


def test_it_takes_the_flat_detector_and_survives_its_config(rng):
    code, bits = qadc.LDPC5GCode(120, 240), rng.integers(2, size=(2, 120))
    receiver = qadc.IterativeReceiver(qadc.QMLDetector(None, "qam", 2), code, 2, 3)
    x = Mapper("qam", 2)(receiver.interleave(code(bits))).numpy().reshape(2, 60, 2, 1)
    h = complex_normal(rng, 2, 60, 3, 2)
    copy = qadc.IterativeReceiver.from_config(receiver.get_config())
    np.testing.assert_array_equal(code.decode(copy((h @ x)[..., 0], h, np.eye(3)))[:, 0], bits)


@pytest.mark.parametrize("extrinsic", [False, True])
def test_a_users_detector_and_code_count_nothing_twice(extrinsic, rng):
    # Without interference the prior tells a BPSK detector nothing, however many rounds there are.
    y = complex_normal(rng, 5, 1, 1, 12)
    receiver = qadc.IterativeReceiver(FirstTap(None, "pam", 1, extrinsic=extrinsic), Repetition(4))
    np.testing.assert_allclose(receiver(y, np.ones((1,) * 7), 4.0), -y[:, 0].real, atol=1e-5)


def test_bad_input_is_named(encoder):
    detector = qadc.QEPDetector(None, "pam", 1)
    with pytest.raises(ValueError, match="`num_rounds` above 1 needs the LLRs of the codeword"):
        qadc.IterativeReceiver(detector, qadc.SionnaCode(encoder, LDPC5GDecoder(encoder)))
    with pytest.raises(ValueError, match="hard_out=False"):
        qadc.IterativeReceiver(detector, LDPC5GDecoder(encoder))
    with pytest.raises(TypeError, match="`code` must be"):
        qadc.IterativeReceiver(detector, encoder)
    with pytest.raises(ValueError, match="no whole number of codewords of 672"):
        qadc.IterativeReceiver(detector, qadc.IEEE80211adCode())(
            np.ones((1, 1, 1, 9)), np.ones((1,) * 7), 1
        )
