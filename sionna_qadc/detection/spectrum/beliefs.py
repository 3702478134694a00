"""Between Gaussian messages and beliefs about constellation points."""

from typing import NamedTuple

import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.detection.soft.symbols import subtract_max
from sionna_qadc.detection.spectrum.wiener import TINY, Gaussian


class Known(NamedTuple):
    """Symbols that are pilots, [B, T, N]."""

    mask: tf.Tensor
    values: tf.Tensor


class Beliefs(NamedTuple):
    """What expectation propagation ends with."""

    logits: tf.Tensor  # [B, T, M, N]: the posterior
    symbols: Gaussian  # [B, T, N]: its mean and variance, with the pilots put in
    # [B, R, samples] and [B, R, 1]: what the cells alone say of the signal. They see it in white
    # noise of this variance, which holds the stated noise, the learned and the ADC's.
    samples: Gaussian
    learned: tf.Tensor  # [B, R, 1]: the noise found beyond the stated one


def pin(message: Gaussian, known: Known | None) -> Gaussian:
    """Puts the pilots into a message about the symbols."""
    if known is None:
        return message
    mask, values = known
    return Gaussian(tf.where(mask, values, message.mean), tf.where(mask, TINY, message.variance))


def gaussian_logits(message: Gaussian, points: tf.Tensor) -> tf.Tensor:
    """The log-likelihood [B, T, M, N] of each point, up to a term common to them."""
    # Without |mean|^2, which is huge where the samples say nothing and would swallow the rest.
    mean, points = message.mean[:, :, None], points[:, None]
    inner = tf.math.real(mean) * tf.math.real(points) + tf.math.imag(mean) * tf.math.imag(points)
    return (2 * inner - squared_magnitude(points)) / message.variance[:, :, None]


def symbol_moments(logits: tf.Tensor, points: tf.Tensor) -> Gaussian:
    """The mean and variance [B, T, N] of symbols with logits [B, T, M, N]."""
    weights = tf.exp(subtract_max(logits, 2))
    weights *= 1 / tf.reduce_sum(weights, 2, keepdims=True)
    parts = tf.math.real(points)[:, None], tf.math.imag(points)[:, None]
    real, imag = (tf.reduce_sum(weights * part, 2) for part in parts)
    spread = tf.square(parts[0] - real[:, :, None]) + tf.square(parts[1] - imag[:, :, None])
    return Gaussian(tf.complex(real, imag), tf.reduce_sum(weights * spread, 2))
