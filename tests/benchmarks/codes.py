"""The LDPC kernel against Sionna's decoder, where about one frame in a hundred fails."""

import time

import numba
import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder, LDPCBPDecoder

from sionna_qadc import IEEE80211adCode, LDPC5GCode
from tests.benchmarks.timing import compiled, in_turns, table

BATCH, BATCHES = 128, 16


def _row(name, code, sionna, ebno_db):
    bits = config.np_rng.integers(2, size=(BATCHES, BATCH, code.k))
    variance = code.n / (2 * code.k * 10 ** (ebno_db / 10))
    sent = 2 * code(bits).numpy() - 1
    received = sent + variance**0.5 * config.np_rng.normal(size=sent.shape)
    batches = tf.unstack(tf.cast(2 * received / variance, tf.float32))
    # XLA is the faster mode of Sionna's decoder.
    decoders = compiled(lambda llr: sionna(llr)[:, : code.k], "XLA"), compiled(code.decode)
    errors = [str(np.any(np.stack(list(map(f, batches))) != bits, -1).sum()) for f in decoders]
    calls = [*decoders, compiled(code.posterior)]
    theirs, ours, posterior = in_turns([lambda f=f: list(map(f, batches[:4])) for f in calls])
    start = time.process_time()
    list(map(decoders[1], batches))
    speed = bits.size / (time.process_time() - start) / 1e6
    return [name, ebno_db, *errors, speed, theirs / ours, theirs / posterior]


def decoder():
    short = IEEE80211adCode("1/2")
    rows = [_row("802.11ad (672, 336)", short, LDPCBPDecoder(short.parity_check_matrix), 2.2)]
    sionna = LDPC5GDecoder(LDPC5GEncoder(1024, 2048))
    rows.append(_row("5G (2048, 1024)", LDPC5GCode(1024, 2048), sionna, 1.6))
    header = [
        "code, up to 20 iterations",
        "Eb/N0, dB",
        f"Sionna's errors in {BATCH * BATCHES:,} frames",
        "ours",
        "information Mbit/s per core",
        f"speed-up of `decode` on {numba.config.NUMBA_NUM_THREADS} cores",
        "of `posterior`",
    ]
    return table("LDPC decoder", header, rows)
