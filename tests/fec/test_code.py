import pickle

import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.stats import norm
from sionna.phy import config
from sionna.phy.utils import sim_ber

import sionna_qadc as qadc
from tests.fec.own import Repetition


class Hard(qadc.Code):
    def __init__(self, width=2, **kwargs):
        super().__init__(2, 2, **kwargs)
        self._width = width

    def encode(self, bits):
        return bits

    def estimate_bits(self, llr):
        for _ in tf.range(2):  # needs AutoGraph, as Sionna's Turbo decoder does
            llr = -llr
        return llr[:, : self._width] > 0


def link_of(code, **options):
    channel = qadc.SparseISIChannel(qadc.ExponentialPDP(1, 1, 1), normalize=True)
    detector = qadc.BussgangLMMSEDetector(None, "pam", 1, precision=code.precision)
    return qadc.SingleCarrierLink(channel, None, detector, code, **options)


@pytest.mark.parametrize("mode", [None, "graph", "xla"])
def test_a_repetition_code_has_the_error_rate_of_plain_bpsk(mode):
    link = link_of(Repetition(50, 4))
    ber, _ = sim_ber(link, [0.0], 200, 1, graph_mode=mode, verbose=False)
    assert float(ber[0]) == pytest.approx(norm.sf(2**0.5), abs=0.01)


def test_a_subclass_is_saved_and_pickled_with_its_arguments(tmp_path):
    link = link_of(Repetition(6, times=2), num_rounds=2)
    link.save(tmp_path / "link.keras")
    results = []
    for each in (link, keras.saving.load_model(tmp_path / "link.keras")):
        config.seed = 3
        results.append(each(20, 0.0))
    np.testing.assert_array_equal(*results)
    code = pickle.loads(pickle.dumps(Repetition(6, 5, precision="double")))
    assert (code.k, code.n, code.precision) == (6, 30, "double")


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_hard_decoder_runs_in_a_graph_and_has_no_posterior(precision):
    code = Hard(precision=precision)
    decode = tf.autograph.experimental.do_not_convert(lambda llr: code.decode(llr))
    decode = tf.function(decode, input_signature=[tf.TensorSpec([None, None, 2], code.rdtype)])
    bits = decode([[[1.0, -2.0], [np.nan, 1.0]]])
    np.testing.assert_array_equal(bits, [[[1, 0], [np.nan, np.nan]]])
    assert bits.dtype == code.rdtype and not code.has_posterior and Repetition(1).has_posterior
    with pytest.raises(NotImplementedError, match="no LLRs of the codeword"):
        code.posterior([[1.0, 1.0]])


def test_the_posterior_is_of_clipped_llrs_and_keeps_a_nan():
    posterior = Repetition(1).posterior([[np.inf, -30, 3], [15, 15, 0], [np.nan, 0, 0]])
    np.testing.assert_array_equal(posterior[:, 2], [3, 20, np.nan])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"`Hard.estimate_bits` must return shape \[rows, 2\]"):
        Hard(width=1).decode([[1.0, 1.0]])
    with pytest.raises(ValueError, match="`bits` must be zeros and ones"):
        Hard()([[1.0, -1.0]])
    with pytest.raises(ValueError, match="`n` must be a whole number of at least 4"):
        qadc.Code(4, 3)
    with pytest.raises(NotImplementedError, match="must define `encode"):
        qadc.Code(1, 1)([[1]])
