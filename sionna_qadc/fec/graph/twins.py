"""Encoding and decoding in TensorFlow, for XLA, GPUs and gradients."""

import functools

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPCBPDecoder

from sionna_qadc.core.execution import stage
from sionna_qadc.fec.graph.checks import ParityChecks
from sionna_qadc.kernels.ldpc.decode import LLR_MAX

_LARGEST_GENERATOR = 2**22  # entries


@functools.lru_cache(16)
def _decoder(checks: ParityChecks, iterations: int, dtype: tf.DType) -> LDPCBPDecoder:
    precision = "single" if dtype == tf.float32 else "double"
    with tf.init_scope():
        return LDPCBPDecoder(
            checks.pcm, hard_out=False, num_iter=iterations, llr_max=LLR_MAX, precision=precision
        )


@stage
def _all_columns(llr: tf.Tensor, checks: ParityChecks, iterations: int) -> tf.Tensor:
    if checks.sent is not None:
        source = np.full(checks.pcm.shape[1], checks.n)
        source[checks.sent] = np.arange(checks.n)
        llr = tf.gather(tf.pad(llr, [[0, 0], [0, 1]]), source, axis=1) + checks.unsent_llr
    return _decoder(checks, iterations, llr.dtype)(llr)


def decode(llr: tf.Tensor, checks: ParityChecks, iterations: int, whole: bool) -> tf.Tensor:
    """The LLRs of the codeword if ``whole``, or else of the information bits."""
    columns = _all_columns(llr, checks, iterations)
    wanted = checks.sent if whole else checks.information
    return columns if wanted is None else tf.gather(columns, wanted, axis=1)


def _members(checks: ParityChecks, rows: np.ndarray) -> np.ndarray:
    """The bits of each of these checks, padded with a bit past the last."""
    part = checks.pcm[rows.astype(int)]
    counts = np.diff(part.indptr)
    table = np.full((rows.size, counts.max(initial=1)), checks.pcm.shape[1], np.int32)
    table[np.arange(table.shape[1]) < counts[:, None]] = part.indices
    return table


def _substitute(bits: tf.Tensor, checks: ParityChecks) -> tf.Tensor:
    """The kernel's steps, on [columns + 1, B]."""
    plan, size = checks.plan, checks.pcm.shape[1] + 1
    members, solved = tf.constant(_members(checks, plan.checks)), tf.cast(plan.solved, tf.int32)

    def step(i: tf.Tensor, word: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        parity = tf.reduce_sum(tf.gather(word, members[i]), 0, keepdims=True) % 2
        return i + 1, tf.tensor_scatter_nd_update(word, [[solved[i]]], parity)

    def solve(word: tf.Tensor) -> tf.Tensor:
        return tf.while_loop(lambda i, _: i < plan.solved.size, step, (0, word))[1]

    values = tf.cast(tf.transpose(bits), tf.int32)
    word = tf.scatter_nd(checks.information[:, None], values, [size, tf.shape(bits)[0]])
    if plan.gap.size:
        syndrome = tf.reduce_sum(tf.gather(solve(word), _members(checks, plan.spare)), 1) % 2
        gap = tf.cast(plan.mend, tf.float32) @ tf.cast(syndrome, tf.float32)
        positions = plan.gap.astype(np.int32)[:, None]
        word = tf.tensor_scatter_nd_update(word, positions, tf.cast(gap, tf.int32) % 2)
    sent = np.arange(checks.n) if checks.sent is None else checks.sent
    return tf.transpose(tf.gather(solve(word), sent))


@functools.lru_cache(16)
def _generator(checks: ParityChecks) -> np.ndarray:
    return checks.encode(np.eye(checks.k, dtype=np.uint8))


@stage
def encode(bits: tf.Tensor, checks: ParityChecks) -> tf.Tensor:
    """[B, n] from [B, k]."""
    if checks.k * checks.n > _LARGEST_GENERATOR:
        return tf.cast(_substitute(bits, checks), bits.dtype)
    sums = bits @ tf.cast(_generator(checks), bits.dtype)
    return tf.cast(tf.cast(sums, tf.int32) % 2, bits.dtype)
