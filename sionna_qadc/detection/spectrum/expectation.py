"""Expectation propagation between the ADC's cells, the linear channel and the constellation."""

import functools
from typing import Any, NamedTuple

import tensorflow as tf

from sionna_qadc.core.algebra import from_rails, scale, squared_magnitude, to_rails
from sionna_qadc.detection.spectrum.beliefs import (
    Beliefs,
    Known,
    gaussian_logits,
    pin,
    symbol_moments,
    symbol_posterior,
)
from sionna_qadc.detection.spectrum.caution import hedge_weight, hedged, widened
from sionna_qadc.detection.spectrum.lmmse import linearize, rounding_floor
from sionna_qadc.detection.spectrum.noise import Residual, missing_noise, symbol_noise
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


def _prediction(posterior: Gaussian, old: Gaussian, power: tf.Tensor) -> Gaussian:
    """The channel's message to the cells, from its posterior under their ``old`` one."""
    share = tf.minimum(posterior.variance / old.variance, settings.MOST_SAMPLE_SHARE)
    limit = settings.PREDICTION_LIMIT * tf.sqrt(power)
    rails = to_rails(posterior.mean - scale(old.mean, share), 0) / (1 - share)
    mean = from_rails(tf.minimum(tf.maximum(rails, -limit), limit), 0)
    return Gaussian(mean, tf.minimum(posterior.variance / (1 - share), tf.square(limit)))


def _from_cells(
    waveform: Waveform, cells: Cells, prediction: Gaussian, learned: tf.Tensor
) -> tuple[Gaussian, Residual]:
    """The cells' next message, without the learned noise, and what they make of the prediction."""
    noise, known = waveform.sample_mean(cells.noise), prediction.variance + learned
    slope, curvature = cells.score(prediction.mean, known)
    unit = known + noise  # of variance; keeps the squares below in range
    curvature = tf.maximum(curvature * unit, settings.LEAST_CURVATURE)
    first, second = waveform.sample_mean(curvature), waveform.sample_mean(tf.square(curvature))
    inverse = unit / first
    message = Gaussian(prediction.mean + scale(slope, inverse), tf.maximum(inverse - known, noise))
    ratio = waveform.sample_mean(squared_magnitude(scale(slope, tf.sqrt(unit)))) / first
    # Behind a coarse ADC only the samples near a threshold tell of the noise, and they understate
    # an excess. The count is Fisher's information, and the correction his scoring step.
    ratio += tf.maximum(ratio - 1, 0) * (tf.minimum(first / second, settings.MOST_BOOST) - 1)
    return message, Residual(ratio, waveform.count * second, noise)


def _from_samples(
    waveform: Waveform, samples: Gaussian, prediction: Gaussian, learned: tf.Tensor
) -> Residual:
    """What unquantized samples make of the prediction."""
    power = waveform.sample_mean(squared_magnitude(samples.mean - prediction.mean))
    ratio = power / (prediction.variance + learned + samples.variance)
    return Residual(ratio, waveform.count + tf.zeros_like(ratio), samples.variance)


def _from_symbols(waveform: Waveform, estimate: Gaussian, posterior: Gaussian) -> Gaussian:
    """The constellation's next message."""
    mean, variance = posterior.mean, waveform.pool(posterior.variance)
    share = tf.minimum(variance / estimate.variance, settings.MOST_SYMBOL_SHARE)
    kept = share * estimate.variance
    least = settings.DOUBT * tf.minimum(estimate.variance, settings.DOUBT)
    mean = scale(mean - scale(estimate.mean, share), 1 / (1 - share))
    return Gaussian(mean, tf.maximum(kept / (1 - share), least))


class _State(NamedTuple):
    """What one iteration hands to the next."""

    samples: Gaussian  # the cells' message, without the learned noise
    learned: tf.Tensor
    equations: Equations
    prior: Gaussian  # the constellation's message
    estimate: Gaussian  # the channel's message to the constellation
    first: Gaussian  # the same before any feedback
    hedge: tf.Tensor  # its weight in the result
    smear: tf.Tensor  # [B, 1, 1]: the variance of noise that enters with the symbols
    settled: tf.Tensor  # [B, 1, 1]


def _has_settled(new: Gaussian, old: Gaussian, iterations: int) -> tf.Tensor:
    """Whether every stream's estimates have moved by far less than their own errors."""
    inverse = 1 / tf.maximum(new.variance, old.variance)
    drift = (new.variance - old.variance) * inverse
    moved = squared_magnitude(new.mean - old.mean) * inverse + tf.square(drift)
    most = tf.reduce_max(tf.reduce_mean(moved, 2, keepdims=True), 1, keepdims=True)
    return most < settings.tolerance(iterations)


def _with_noise(samples: Gaussian, learned: tf.Tensor) -> Gaussian:
    return Gaussian(samples.mean, samples.variance + learned)


def infer(
    waveform: Waveform,
    y: tf.Tensor,
    quantizer: Quantizer | None,
    log_prior: tf.Tensor,
    points: tf.Tensor,
    iterations: int,
    known: Known | None = None,
) -> Beliefs:
    """The beliefs after ``iterations``, with ``samples`` in time."""
    zeros = tf.zeros_like(waveform.power)
    if quantizer is None:
        cells, samples = None, linearize(waveform, y, None)
        power = waveform.power + samples.variance
    else:
        floor = noise_floor(waveform.power, waveform.full_noise, quantizer)
        cells = observed_cells(y, quantizer, tf.maximum(waveform.noise, floor))
        samples = Gaussian(tf.zeros_like(y), zeros + settings.UNKNOWN)
        power = waveform.power + waveform.sample_mean(cells.noise)

    def likelihood(estimate: Gaussian) -> tf.Tensor:
        circular = estimate._replace(variance=(2 if waveform.real else 1) * estimate.variance)
        return gaussian_logits(circular, points)

    def step(iteration: tf.Tensor, state: _State) -> tuple[tf.Tensor, _State]:
        samples, learned, equations, prior, *_ = state
        old = _with_noise(samples, learned)
        prediction = _prediction(waveform.predict(old, equations, prior), old, power)
        later = tf.cast(iteration > 0, zeros.dtype)
        if cells is None:
            residual = _from_samples(waveform, samples, prediction, learned)
        else:
            message, residual = _from_cells(waveform, cells, prediction, learned)
            samples = _damp(message, samples, 1 - later * (1 - settings.SAMPLE_DAMPING))
        # The first residual is the signal itself, whose power varies more than noise would.
        learned = later * missing_noise(residual, learned)
        equations = waveform.equations(_with_noise(samples, learned))
        estimate = waveform.equalize(equations, prior)
        estimate, smear = _with_noise(estimate, state.smear), state.smear
        posterior = symbol_moments(likelihood(estimate) + log_prior, points)
        if not waveform.pooled:
            found = symbol_noise(estimate, posterior, smear, known)
            smear += (1 - later * (1 - settings.SMEAR_DAMPING)) * (found - smear)
        message = _with_noise(_from_symbols(waveform, estimate, posterior), smear)
        first, hedge = tf.nest.map_structure(
            functools.partial(tf.where, iteration > 0),
            (state.first, state.hedge),
            (estimate, hedge_weight(waveform, equations.gram, prior.variance, known)),
        )
        prior = pin(_damp(message, prior, settings.SYMBOL_DAMPING), known)
        settled = state.settled | (iteration > 0) & _has_settled(
            estimate, state.estimate, iterations
        )
        # A frame that had settled keeps its results.
        samples, learned, estimate = tf.nest.map_structure(
            functools.partial(tf.where, state.settled),
            (state.samples, state.learned, state.estimate),
            (samples, learned, estimate),
        )
        state = _State(samples, learned, equations, prior, estimate, first, hedge, smear, settled)
        return iteration + 1, state

    def unsettled(_: tf.Tensor, state: _State) -> tf.Tensor:
        return ~tf.reduce_all(state.settled)

    mean, variance = symbol_moments(log_prior, points)
    prior = pin(Gaussian(mean, tf.maximum(waveform.pool(variance), settings.TINY)), known)
    hedge, settled = tf.zeros_like(prior.variance), tf.zeros_like(zeros[:, :1], tf.bool)
    equations = waveform.equations(samples)
    start = _State(samples, zeros, equations, prior, prior, prior, hedge, zeros[:, :1], settled)
    _, last = tf.while_loop(unsettled, step, (0, start), maximum_iterations=iterations)
    logits = likelihood(last.estimate)
    symbols = symbol_posterior(last.estimate, logits + log_prior, points, known)
    if waveform.pooled:
        left = waveform.pool(symbols.variance)
        logits = likelihood(widened(last.estimate, last.first.variance, left))
    if log_prior.shape[1] > 1:
        logits = hedged(logits, likelihood(last.first), last.hedge)
    logits += log_prior
    return Beliefs(logits, symbols, _with_noise(last.samples, last.learned), last.learned)
