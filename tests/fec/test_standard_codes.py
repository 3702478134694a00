import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from sionna_qadc import IEEE80211adCode, LDPC5GCode


@pytest.mark.parametrize(("rate", "k"), [("1/2", 336), ("5/8", 420), ("3/4", 504), ("13/16", 546)])
def test_80211ad_is_systematic_and_satisfies_its_checks(rate, k, rng):
    code = IEEE80211adCode(rate)
    bits = rng.integers(2, size=(20, k))
    codewords = code(bits).numpy()
    assert (code.k, code.n) == (k, 672)
    np.testing.assert_array_equal(codewords[:, :k], bits)
    assert not np.any(codewords @ code.parity_check_matrix.T % 2)


def test_a_block_is_the_identity_shifted_right():
    pcm = IEEE80211adCode().parity_check_matrix
    # The first block row has the shifts 40, 38, 13, 5 and 18 in every other column.
    assert np.flatnonzero(pcm[0]).tolist() == [40, 84 + 38, 168 + 13, 252 + 5, 336 + 18]
    assert np.flatnonzero(pcm[3]).tolist() == [1, 84 + 41, 168 + 16, 252 + 8, 336 + 21]


@pytest.mark.parametrize("make", [IEEE80211adCode, lambda: LDPC5GCode(200, 400)])
def test_decoding_corrects_noise(make, rng):
    code = make()
    bits = rng.integers(2, size=(4, code.k))
    codewords = code(bits).numpy()
    llr = 2 * (2 * codewords - 1 + 0.6 * rng.normal(size=codewords.shape)) / 0.36
    assert np.mean((llr > 0) != codewords) > 0.03
    np.testing.assert_array_equal(code.decode(llr), bits)
    np.testing.assert_array_equal(code.posterior(llr).numpy() > 0, codewords)


@pytest.mark.parametrize(("k", "n"), [(12, 40), (100, 110), (960, 4800), (1000, 1100)])
def test_5g_is_sionnas_code(k, n, rng):
    code, encoder = LDPC5GCode(k, n, 3, "double"), LDPC5GEncoder(k, n)
    bits = rng.integers(2, size=(2, k)).astype(np.float32)
    np.testing.assert_array_equal(code(bits), encoder(bits))
    llr = 4 * encoder(bits).numpy() - 2 + rng.normal(size=(2, n))
    options = {"hard_out": False, "num_iter": 3, "prune_pcm": False, "precision": "double"}
    expected = LDPC5GDecoder(encoder, return_infobits=False, **options)(llr)
    twin = LDPC5GCode(k, n, 3, "double", engine="tensorflow")
    for each in (code, twin):
        np.testing.assert_allclose(each.posterior(llr), expected, atol=1e-4)


def test_the_longest_5g_code_has_nothing_to_prune(rng):
    code, bits = LDPC5GCode(8448, 25344), rng.integers(2, size=(2, 8448))
    llr = 2 * (2 * code(bits).numpy() - 1 + rng.normal(size=(2, code.n)))
    np.testing.assert_array_equal(code.decode(llr), bits)


@pytest.mark.parametrize(
    ("precision", "xla"), [("single", False), ("double", False), ("double", True)]
)
def test_each_precision_and_mode(precision, xla, rng):
    code, bits = LDPC5GCode(20, 50, precision=precision), rng.integers(2, size=(3, 2, 20))
    decided = tf.function(lambda bits: code.decode(6 * code(bits) - 3), jit_compile=xla)(bits)
    assert decided.dtype == code.rdtype
    np.testing.assert_array_equal(decided, bits)


def test_the_configs_hold_only_the_arguments():
    common = {"name": "code", "trainable": True, "precision": "single", "num_iterations": 20}
    assert IEEE80211adCode("5/8", name="code").get_config() == common | {"rate": "5/8"}
    assert LDPC5GCode(20, 50, name="code").get_config() == common | {"k": 20, "n": 50}


def test_a_nan_does_not_decode_to_zeros():
    llr = np.full((2, 672), 5.0)
    llr[1, 600] = np.nan
    assert np.isnan(IEEE80211adCode().decode(llr)).mean(1).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: IEEE80211adCode(0.5), "`rate` must be one of '1/2'"),
        (lambda: IEEE80211adCode()(np.zeros((1, 5))), r"`bits` must have shape \[batch, ..., 336"),
        (lambda: IEEE80211adCode().decode(np.zeros((1, 336))), "`llr` must have shape"),
        (lambda: LDPC5GCode(5, 100), "5G has no LDPC code with `k`=5"),
        (lambda: LDPC5GCode(100, 50), "`n` must be"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
