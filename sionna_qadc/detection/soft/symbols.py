"""Between bits, symbols and the symbol vectors of several streams.

M is the number of constellation points and K = M^T the number of symbol vectors. The first bit of
a symbol and the first stream of a vector are the most significant digits of their index.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_qadc.core.execution import require

CERTAIN = 1e9  # stands for an infinite logit
_REMOVABLE = 1e3  # the same for a prior that is taken out again, which must not swallow the rest


class Form(NamedTuple):
    """What a detector returns."""

    output: str
    hard_out: bool
    extrinsic: bool

    @property
    def indices(self) -> bool:
        """Whether those are whole numbers."""
        return self.hard_out and self.output == "symbol"


def digits(base: int, count: int) -> np.ndarray:
    """[base^count, count]: the digits of every index, most significant first."""
    return np.stack(np.unravel_index(np.arange(base**count), (base,) * count), -1)


def num_bits(num_points: int) -> int:
    """The bits that label one of ``num_points`` symbols."""
    return num_points.bit_length() - 1


def log_sum_exp(values: tf.Tensor, axis: int | list[int]) -> tf.Tensor:
    """``tf.reduce_logsumexp`` for finite values, without its checks."""
    peak = tf.stop_gradient(tf.reduce_max(values, axis, keepdims=True))
    return tf.math.log(tf.reduce_sum(tf.exp(values - peak), axis)) + tf.squeeze(peak, axis)


def subtract_max(values: tf.Tensor, axis: int) -> tf.Tensor:
    """Shifts logits so that the largest is zero."""
    return values - tf.stop_gradient(tf.reduce_max(values, axis, keepdims=True))


def symbol_priors(prior: tf.Tensor, num_points: int, removable: bool = False) -> tf.Tensor:
    """Logits [B, T, M, N], at most 0, from LLRs [B, T, N * bits] or logits [B, T, N, M]."""
    require(~tf.math.is_nan(prior), "`prior` holds NaN. Pass 0 where nothing is known.")
    limit = _REMOVABLE if removable else CERTAIN
    if prior.shape.rank == 4:
        logits = tf.transpose(tf.clip_by_value(prior, -CERTAIN, CERTAIN), [0, 1, 3, 2])
        return tf.maximum(subtract_max(logits, 2), -limit)
    prior = tf.clip_by_value(prior, -limit, limit)
    bits = num_bits(num_points)
    llr = tf.reshape(prior, [-1, prior.shape[1], 1, prior.shape[2] // bits, bits])
    signs = tf.constant(2 * digits(2, bits) - 1, prior.dtype)[:, None]  # [M, 1, bits]
    # Each bit is shifted on its own, so that a certain bit does not swallow the others.
    return tf.reduce_sum(0.5 * (signs * llr - tf.stop_gradient(tf.abs(llr))), -1)


def outer_sum(terms: list[tf.Tensor]) -> tf.Tensor:
    """[B, A * C * ..., X] from [B, A, X], [B, C, X], ...: every sum of one row from each."""
    total = terms[0]
    for term in terms[1:]:
        shape = [-1, total.shape[1] * term.shape[1], total.shape[2]]
        total = tf.reshape(total[:, :, None] + term[:, None], shape)
    return total


def digit_marginals(logits: tf.Tensor, base: int, count: int) -> tf.Tensor:
    """[B, count, base, N] from joint logits [B, base^count, N]."""
    if count == 1:
        return logits[:, None]
    length = logits.shape[-1]
    views = (
        tf.reshape(logits, [-1, base**i, base, base ** (count - 1 - i), length])
        for i in range(count)
    )
    return tf.stack([log_sum_exp(view, [1, 3]) for view in views], 1)


def _bit_llrs(logits: tf.Tensor) -> tf.Tensor:
    _, streams, num_points, length = logits.shape
    bits = num_bits(num_points)
    both = digit_marginals(tf.reshape(logits, [-1, num_points, length]), 2, bits)
    llr = tf.transpose(both[:, :, 1] - both[:, :, 0], [0, 2, 1])
    return tf.reshape(llr, [-1, streams, length * bits])


def format_output(logits: tf.Tensor, log_prior: tf.Tensor | None, form: Form) -> tf.Tensor:
    """From logits [B, T, M, N]: bits [B, T, N * bits], logits [B, T, N, M] or indices [B, T, N]."""
    remove = form.extrinsic and log_prior is not None
    if form.output == "symbol":
        logits = logits - log_prior if remove else logits
        if form.hard_out:
            return tf.argmax(logits, 2, output_type=tf.int32)
        return tf.nn.log_softmax(tf.transpose(logits, [0, 1, 3, 2]))
    # A bit loses only its own prior: those of its symbol's other bits are news to the decoder.
    llr = _bit_llrs(logits) - _bit_llrs(log_prior) if remove else _bit_llrs(logits)
    return tf.cast(llr > 0, llr.dtype) if form.hard_out else llr
