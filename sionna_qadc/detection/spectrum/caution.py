"""Takes back the confidence that expectation propagation gains by confirming its own guesses."""

import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.detection.spectrum.beliefs import Known
from sionna_qadc.detection.spectrum.waveform import Waveform
from sionna_qadc.detection.spectrum.wiener import Gaussian, diagonal
from sionna_qadc.kernels.ep import settings


def widened(estimate: Gaussian, first: tf.Tensor, left: tf.Tensor) -> Gaussian:
    """The last ``estimate``, with the doubt that a pooled variance hides.

    ``first`` is the first estimate's variance, and ``left`` that of the symbols' posterior.
    """
    share = tf.maximum(left / estimate.variance, settings.TINY) / settings.SURE_SHARE
    weight = settings.CAUTION * tf.maximum(1 - tf.sqrt(tf.sqrt(share)), 0)
    factor = 1 + weight * tf.maximum(first / estimate.variance - 1, 0)
    return Gaussian(estimate.mean, estimate.variance * tf.minimum(factor, settings.MOST_WIDENING))


def hedge_weight(
    waveform: Waveform, gram: tf.Tensor, variance: tf.Tensor, known: Known | None
) -> tf.Tensor:
    """[B, T, N or 1]: by how much each stream is too like another, whose prior has ``variance``.

    The likeness is the squared correlation of the two streams' errors behind a linear filter.
    """
    if known is not None:
        variance = tf.where(known.mask, tf.zeros_like(variance), variance)
    own, others = diagonal(gram), 1 - tf.eye(gram.shape[1], dtype=variance.dtype)[..., None]
    terms = (
        squared_magnitude(gram) * variance[:, None] * others,
        (own[:, :, None] + 1) * (own * variance + 1)[:, None],
    )
    shared, total = (tf.reduce_mean(term, 3, True) if waveform.pooled else term for term in terms)
    likeness = tf.reduce_max(tf.math.divide_no_nan(shared, total), 2)
    if waveform.pooled:  # a likeness that varies with frequency, as chance does, confuses nothing
        antennas = waveform.power.shape[1]
        likeness = (antennas * likeness - 1) / max(antennas - 1, 1)
    return tf.maximum(likeness - settings.ALIKE, 0)


def hedged(last: tf.Tensor, first: tf.Tensor, weight: tf.Tensor) -> tf.Tensor:
    """The log-likelihoods [B, T, M, N] of a mixture, in which ``first`` has the given weight."""
    weight = weight[:, :, None]
    share = tf.maximum(weight, settings.TINY)
    first = tf.nn.log_softmax(first, 2) + tf.math.log(share)
    rest = tf.nn.log_softmax(last, 2) + tf.math.log1p(-share)
    mixed = tf.maximum(first, rest) + tf.nn.softplus(-tf.abs(first - rest))
    return tf.where(weight > 0, mixed, last)
