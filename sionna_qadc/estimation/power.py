"""The power before an ADC, from what is seen behind it."""

import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.quantization.quantizer import Quantizer

_SEARCHED_DB = 30  # on either side of the power that fills the ADC's range


def input_power(
    y: tf.Tensor, weights: tf.Tensor, quantizer: Quantizer | None, assumed: tf.Tensor
) -> tf.Tensor:
    """[B, R]: the Gaussian input's power that explains the weighted power of ``y`` [B, R, S].

    An ADC with a single threshold hides the power, so it gets ``assumed``.
    """
    observed = tf.reduce_sum(weights * squared_magnitude(y), -1) / tf.reduce_sum(weights, -1)
    if quantizer is None:
        return observed
    if quantizer.thresholds.shape[-1] == 1:
        return assumed + tf.zeros_like(observed)
    thresholds = tf.reshape(quantizer.thresholds, [-1, quantizer.thresholds.shape[-1]])
    middle = tf.reduce_mean(tf.square(thresholds), 1, keepdims=True)  # [R or 1, 1]
    ratios = 10 ** (tf.range(-_SEARCHED_DB, _SEARCHED_DB + 0.1, 0.25, observed.dtype) / 10)
    gain, distortion, offset = quantizer.bussgang(middle * ratios, 0)
    expected = tf.square(gain) * middle * ratios + distortion + 2 * tf.square(offset)
    miss = tf.abs(expected - observed[..., None])
    # Where the ADC saturates or idles, many powers fit: take the one nearest its range.
    miss += 1e-4 * observed[..., None] * tf.abs(tf.math.log(ratios))
    found = middle[:, 0] * tf.gather(ratios, tf.argmin(miss, -1))
    return tf.where(thresholds[:, 0] < thresholds[:, -1], found, assumed)
