"""Learns the noise that ``no`` leaves out: interference, short prefixes, Doppler, cut-off taps.

Each antenna's residual is compared with what the model expects of it. An excess counts only as far
as chance cannot explain it, so a model that is right stays as it is.
"""

from typing import NamedTuple

import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.detection.spectrum.beliefs import Known
from sionna_qadc.detection.spectrum.wiener import Gaussian
from sionna_qadc.kernels.ep import settings


class Residual(NamedTuple):
    """What an antenna's samples say of the prediction that was made for them, [B, R, 1]."""

    ratio: tf.Tensor  # of its power to the expected one
    count: tf.Tensor  # of the samples that in effect bear on this
    noise: tf.Tensor  # that was stated


def _trusted(ratio: tf.Tensor, count: tf.Tensor, evidence: float) -> tf.Tensor:
    """A ratio of powers, drawn towards 1: fully if its log-likelihood is below ``evidence``."""
    log = tf.math.log(tf.maximum(ratio, settings.TINY))
    return tf.exp(log * (1 - evidence / tf.maximum(count * (ratio - 1 - log), evidence)))


def missing_noise(residual: Residual, learned: tf.Tensor) -> tf.Tensor:
    """The next estimate, from a residual that was judged with the last one."""
    ratio, count, noise = residual
    # The prediction's own error grows with the noise, so the noise is scaled, not added to.
    ratio = tf.minimum(ratio * (1 + learned / noise), 1 / settings.TINY)
    total = tf.reduce_sum(count, 1, keepdims=True)
    mean = tf.reduce_sum(count * ratio, 1, keepdims=True) / total
    common = _trusted(tf.maximum(mean, 1), total, settings.COMMON_EVIDENCE)
    own = _trusted(ratio / common, count, settings.ANTENNA_EVIDENCE)
    return noise * tf.maximum(common * own - 1, 0)


def symbol_noise(
    estimate: Gaussian, posterior: Gaussian, smear: tf.Tensor, known: Known | None
) -> tf.Tensor:
    """[B, 1, 1]: the noise that enters with the symbols, by a scoring step from ``smear``.

    Carriers that leak into one another reach the antennas as the symbols do, so the linear step
    takes them for symbols. They show only in the estimates' distance from the constellation.
    """
    inverse = 1 / tf.maximum(estimate.variance, settings.TINY)
    if known is not None:
        inverse = tf.where(known.mask, tf.zeros_like(inverse), inverse)
    doubt = posterior.variance * inverse
    miss = squared_magnitude(estimate.mean - posterior.mean) * inverse + doubt - 1
    terms = miss * inverse, tf.square(inverse), tf.square(tf.maximum(1 - doubt, 0) * inverse)
    slope, most, curvature = (tf.reduce_sum(term, [1, 2], keepdims=True) for term in terms)
    step = slope / tf.maximum(curvature, most / settings.MOST_BOOST + settings.TINY)
    found, least = tf.clip_by_value(smear + step, 0, settings.MOST_SMEAR), settings.SYMBOL_EVIDENCE
    return found * (1 - least / tf.maximum(0.5 * curvature * found * found, least))
