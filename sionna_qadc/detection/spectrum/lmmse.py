"""Linear MMSE detection, with the ADC ignored or replaced by its Bussgang terms."""

import tensorflow as tf

from sionna_qadc.core.algebra import scale, to_rails
from sionna_qadc.detection.spectrum.beliefs import Known, gaussian_logits, pin, symbol_moments
from sionna_qadc.detection.spectrum.waveform import Waveform
from sionna_qadc.detection.spectrum.wiener import Gaussian
from sionna_qadc.quantization.quantizer import Quantizer

_LEAST_GAIN = 1e-6  # of an ADC whose thresholds the signal never reaches


def rounding_floor(power: tf.Tensor) -> tf.Tensor:
    """The least noise at which the matrices per frequency can still be inverted."""
    return (1e-6 if power.dtype == tf.float32 else 1e-12) * power


def least_noise(waveform: Waveform) -> tf.Tensor:
    """The noise, raised to that floor."""
    return tf.maximum(waveform.noise, rounding_floor(waveform.power))


def linearize(waveform: Waveform, y: tf.Tensor, quantizer: Quantizer | None) -> Gaussian:
    """``y`` as the noiseless samples plus uncorrelated noise, with one variance per antenna."""
    noise = waveform.sample_mean(least_noise(waveform))
    if quantizer is None:
        return Gaussian(y, noise)
    quantizer.cells(to_rails(y, 0))  # refuses the output of another ADC
    gain, distortion, offset = quantizer.bussgang(waveform.power + noise)
    inverse = 1 / tf.maximum(gain, _LEAST_GAIN)
    # A constant output has no distortion either, but must not pass for a clean one.
    distortion = tf.where(gain > _LEAST_GAIN, distortion, waveform.power + noise)
    return Gaussian(scale(y - tf.complex(offset, offset), inverse), noise + distortion * inverse**2)


def linear_logits(
    waveform: Waveform,
    samples: Gaussian,
    log_prior: tf.Tensor,
    points: tf.Tensor,
    known: Known | None = None,
) -> tf.Tensor:
    """Posterior logits [B, T, M, N]. The priors' means are cancelled before the filter."""
    mean, variance = symbol_moments(log_prior, points)
    prior = pin(Gaussian(mean, waveform.pool(variance)), known)
    return (
        gaussian_logits(waveform.equalize(waveform.equations(samples), prior), points) + log_prior
    )
