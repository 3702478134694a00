"""Expectation propagation between the ADC's cells, the linear channel and the constellation."""

from typing import Any

import tensorflow as tf

from sionna_qadc.core.algebra import from_rails, scale, squared_magnitude, to_rails
from sionna_qadc.detection.spectrum.beliefs import Known, gaussian_logits, pin, symbol_moments
from sionna_qadc.detection.spectrum.lmmse import linearize, rounding_floor
from sionna_qadc.detection.spectrum.waveform import Waveform
from sionna_qadc.detection.spectrum.wiener import Equations, Gaussian
from sionna_qadc.kernels.ep import settings
from sionna_qadc.quantization.observed import Cells, distortion_floor, observed_cells
from sionna_qadc.quantization.quantizer import Quantizer


def noise_floor(power: tf.Tensor, noise: tf.Tensor, quantizer: Quantizer | None) -> tf.Tensor:
    """The least noise that EP works with, given the signal and noise in the middle of a frame."""
    floor = rounding_floor(power)
    if quantizer is None:
        return floor
    return tf.maximum(floor, distortion_floor(quantizer, power + noise))


def _damp(new: Gaussian, old: Gaussian, weight: Any) -> Gaussian:
    # Standard deviations are mixed, as they would be for errors that are fully correlated.
    std = weight * tf.sqrt(new.variance) + (1 - weight) * tf.sqrt(old.variance)
    return Gaussian(scale(new.mean, weight) + scale(old.mean, 1 - weight), tf.square(std))


def _from_cells(waveform: Waveform, cells: Cells, posterior: Gaussian, old: Gaussian) -> Gaussian:
    """The cells' next message, given the channel's posterior under their ``old`` one."""
    share = tf.minimum(posterior.variance / old.variance, settings.MOST_SAMPLE_SHARE)
    noise = waveform.sample_mean(cells.noise)
    limit = settings.PREDICTION_LIMIT * tf.sqrt(waveform.power + noise)
    rails = to_rails(posterior.mean - scale(old.mean, share), 0) / (1 - share)
    mean = from_rails(tf.minimum(tf.maximum(rails, -limit), limit), 0)
    variance = tf.minimum(posterior.variance / (1 - share), tf.square(limit))
    slope, curvature = cells.score(mean, variance)
    least = settings.LEAST_CURVATURE / (variance + noise)
    inverse = 1 / tf.maximum(waveform.sample_mean(curvature), least)
    return Gaussian(mean + scale(slope, inverse), tf.maximum(inverse - variance, noise))


def _from_symbols(
    waveform: Waveform, estimate: Gaussian, logits: tf.Tensor, points: tf.Tensor
) -> tuple[Gaussian, tf.Tensor]:
    """The constellation's next message, and the variance that its cap leaves out."""
    mean, variance = symbol_moments(logits, points)
    variance = waveform.pool(variance)
    share = tf.minimum(variance / estimate.variance, settings.MOST_SYMBOL_SHARE)
    kept = share * estimate.variance
    least = settings.DOUBT * tf.minimum(estimate.variance, settings.DOUBT)
    mean = scale(mean - scale(estimate.mean, share), 1 / (1 - share))
    return Gaussian(mean, tf.maximum(kept / (1 - share), least)), tf.maximum(variance - kept, 0)


def propagate(
    waveform: Waveform,
    y: tf.Tensor,
    quantizer: Quantizer | None,
    log_prior: tf.Tensor,
    points: tf.Tensor,
    iterations: int,
    known: Known | None = None,
) -> tf.Tensor:
    """Posterior logits [B, T, M, N]."""
    dtype = log_prior.dtype
    if quantizer is None:
        cells, samples = None, linearize(waveform, y, None)
    else:
        floor = noise_floor(waveform.power, waveform.full_noise, quantizer)
        cells = observed_cells(y, quantizer, tf.maximum(waveform.noise, floor))
        samples = Gaussian(tf.zeros_like(y), tf.zeros_like(waveform.power) + settings.UNKNOWN)

    def step(
        weight: tf.Tensor,
        samples: Gaussian,
        equations: Equations,
        prior: Gaussian,
        excess: tf.Tensor,
        _: tf.Tensor,
    ) -> tuple[Any, ...]:
        if cells is not None:
            mean, variance = waveform.predict(equations, prior)
            spread = tf.reduce_sum(squared_magnitude(waveform.response) * excess[:, None], 2)
            posterior = Gaussian(mean, variance + tf.reduce_mean(spread, 2, keepdims=True))
            samples = _damp(_from_cells(waveform, cells, posterior, samples), samples, weight)
            equations = waveform.equations(samples)
        estimate = waveform.equalize(equations, prior)
        circular = estimate._replace(variance=(2 if waveform.real else 1) * estimate.variance)
        logits = gaussian_logits(circular, points) + log_prior
        message, excess = _from_symbols(waveform, estimate, logits, points)
        prior = pin(_damp(message, prior, settings.SYMBOL_DAMPING), known)
        if known is not None:
            excess = tf.where(known.mask, tf.zeros_like(excess), excess)
        return (
            tf.constant(settings.SAMPLE_DAMPING, dtype),
            samples,
            equations,
            prior,
            excess,
            logits,
        )

    mean, variance = symbol_moments(log_prior, points)
    prior = pin(Gaussian(mean, tf.maximum(waveform.pool(variance), settings.TINY)), known)
    equations = waveform.equations(samples)
    start = tf.ones([], dtype), samples, equations, prior, tf.zeros_like(prior.variance), log_prior
    return tf.while_loop(lambda *_: True, step, start, maximum_iterations=iterations)[-1]
