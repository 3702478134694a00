import numpy as np
import pytest
from scipy import sparse
from sionna.phy.fec.ldpc import LDPCBPDecoder

from sionna_qadc.fec.ieee80211ad import parity_checks
from sionna_qadc.kernels.ldpc.decode import decode
from sionna_qadc.kernels.ldpc.tanner import make_tanner


def noisy(rng, count, sigma=0.85):
    checks = parity_checks("1/2")
    words = checks.encode(rng.integers(2, size=(count, checks.k)))
    llr = 2 * (2 * words - 1 + sigma * rng.normal(size=words.shape)) / sigma**2
    return checks, words, llr.astype(np.float32)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-5)])
def test_any_degrees_and_sizes_of_llrs_give_sionnas_posterior(dtype, tolerance, rng):
    pcm = rng.random((40, 60)) < 0.07
    pcm[0], pcm[:, 0], pcm[1], pcm[2], pcm[:, 1] = 1, 1, np.arange(60) == 5, 0, 0
    llr = rng.normal(size=(20, 60)) * np.logspace(-3, 2, 20)[:, None]
    llr[3, :20], llr[4, :3], llr[5], llr[6] = 0, np.inf, 20, -20
    actual, _ = decode(make_tanner(sparse.csr_matrix(pcm)), llr.astype(dtype), 4, False)
    sionna = LDPCBPDecoder(pcm.astype(int), hard_out=False, num_iter=4, precision="double")
    np.testing.assert_allclose(actual, sionna(llr), atol=tolerance)


def test_stopping_early_fails_the_frames_that_sionna_fails(rng):
    checks, words, llr = noisy(rng, 100)
    posterior, satisfied = decode(checks.graph, llr, 20)
    wrong = ((posterior > 0) != words).any(1)
    assert 0.1 < wrong.mean() < 0.6
    assert np.sum(wrong != (LDPCBPDecoder(checks.pcm)(llr).numpy() != words).any(1)) <= 1
    np.testing.assert_array_equal(satisfied, ~(checks.pcm @ (posterior > 0).T % 2).any(0))


def test_a_codeword_depends_on_neither_its_batch_nor_the_threads(rng):
    checks, _, llr = noisy(rng, 70)
    llr[7] = np.nan
    alone = np.concatenate([decode(checks.graph, row[None], 20)[0] for row in llr])
    for threads in (1, 3):
        np.testing.assert_array_equal(decode(checks.graph, llr, 20, threads=threads)[0], alone)
    assert decode(checks.graph, llr[:0], 20)[0].shape == (0, 672)
