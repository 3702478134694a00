"""Between Gaussian messages and beliefs about constellation points."""

from typing import NamedTuple

import tensorflow as tf

from sionna_qadc.core.algebra import scale, squared_magnitude
from sionna_qadc.detection.soft.symbols import subtract_max
from sionna_qadc.detection.spectrum.wiener import TINY, Gaussian


class Known(NamedTuple):
    """Symbols [B, T, N] that are not from the constellation: pilots, or Gaussian interference."""

    mask: tf.Tensor
    values: tf.Tensor
    variance: tf.Tensor | None = None  # around the values; None for pilots

    def variances(self) -> tf.Tensor:
        """``variance`` in the shape of ``values``, and above zero."""
        zeros = tf.zeros_like(self.values, self.values.dtype.real_dtype)
        return tf.maximum(zeros if self.variance is None else zeros + self.variance, TINY)


class Beliefs(NamedTuple):
    """What expectation propagation ends with."""

    logits: tf.Tensor  # [B, T, M, N]: the posterior
    symbols: Gaussian  # [B, T, N]: its mean and variance, or those of a known symbol
    # [B, R, samples] and [B, R, 1]: what the cells alone say of the signal. They see it in white
    # noise of this variance, which holds the stated noise, the learned and the ADC's.
    samples: Gaussian
    learned: tf.Tensor  # [B, R, 1]: the noise found beyond the stated one


def pin(message: Gaussian, known: Known | None) -> Gaussian:
    """Puts what is known into a message about the symbols."""
    if known is None:
        return message
    mean = tf.where(known.mask, known.values, message.mean)
    return Gaussian(mean, tf.where(known.mask, known.variances(), message.variance))


def symbol_posterior(
    estimate: Gaussian, logits: tf.Tensor, points: tf.Tensor, known: Known | None
) -> Gaussian:
    """The moments of ``logits``, or for a known symbol those of its prior times ``estimate``."""
    if known is not None:
        share = known.variances() / (known.variances() + estimate.variance)
        mean = known.values + scale(estimate.mean - known.values, share)
        known = Known(known.mask, mean, share * estimate.variance)
    return pin(symbol_moments(logits, points), known)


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
