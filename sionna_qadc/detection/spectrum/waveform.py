"""A frame's channel as one small matrix per frequency, between symbols and ADC samples."""

from typing import Protocol

import tensorflow as tf

from sionna_qadc.core.algebra import spectrum, squared_magnitude, window_sums
from sionna_qadc.detection.detector import Frames
from sionna_qadc.detection.spectrum import wiener
from sionna_qadc.detection.spectrum.wiener import Equations, Gaussian


class Waveform(Protocol):
    """What the linear and the EP detectors need to know of single carrier or OFDM."""

    real: bool  # the symbols are known to be real, and their variances are those of a real number
    pooled: bool  # all symbols of a stream share one variance
    response: tf.Tensor  # [B, R, T, F]
    power: tf.Tensor  # [B, R, 1]: of the signal at the ADC
    noise: tf.Tensor  # [B, R, 1 or samples]: estimation error included
    full_noise: tf.Tensor  # [B, R, 1]: the same where every tap carries a symbol
    count: tf.Tensor  # broadcasts to [B, R, 1]: how many samples `sample_mean` in effect averages

    def sample_mean(self, values: tf.Tensor) -> tf.Tensor:
        """[B, R, 1]: the mean over the samples, each weighted by its share of the signal."""

    def pool(self, variance: tf.Tensor) -> tf.Tensor:
        """The variances [B, T, N] of the symbols, as far as the linear step can resolve them."""

    def equations(self, samples: Gaussian) -> Equations:
        """From samples [B, R, samples] with one variance per antenna."""

    def equalize(self, equations: Equations, prior: Gaussian) -> Gaussian:
        """The extrinsic estimate of the symbols [B, T, N]."""

    def predict(self, samples: Gaussian, equations: Equations, prior: Gaussian) -> Gaussian:
        """The posterior of the noiseless samples, with one variance per antenna.

        ``equations`` are those of ``samples``.
        """


def circle_size(samples: int) -> int:
    """The power of two that holds a single-carrier frame."""
    return max(4, 1 << (samples - 1).bit_length())


def tight_circle_size(samples: int) -> int:
    """A fast FFT size close to the frame's. The kernel spreads a multiple of 16 over its lanes."""
    power = circle_size(samples)
    return (
        power if power <= 64 else min(k * power // 8 for k in (5, 6, 8) if k * power >= 8 * samples)
    )


class SingleCarrier:
    """The convolution of a frame, padded with zeros until it is circular.

    One variance serves all symbols of a stream, and the known zeros too, which errs on the safe
    side where the channel is about as long as the frame.
    """

    pooled = True

    def __init__(self, frames: Frames, real: bool, size: int) -> None:
        self.real = real
        self._samples, self._symbols = frames.y.shape[-1], frames.log_prior.shape[-1]
        self._size = size
        self.response = spectrum(frames.h, self._size)
        profile = tf.reduce_sum(squared_magnitude(frames.h), 2)
        self.power = tf.reduce_sum(profile, 2, keepdims=True)
        self.noise = frames.no[..., None] + window_sums(frames.err_var, self._symbols)
        self.full_noise = frames.no[..., None] + tf.reduce_sum(frames.err_var, 2, keepdims=True)
        weights = window_sums(profile, self._symbols) + wiener.TINY**2
        self.weights = weights / tf.reduce_sum(weights, 2, keepdims=True)
        self.count = 1 / self.sample_mean(self.weights)

    def sample_mean(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self.weights * values, 2, keepdims=True)

    def pool(self, variance: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(variance, 2, keepdims=True)

    def equations(self, samples: Gaussian) -> Equations:
        transformed = samples._replace(mean=spectrum(samples.mean, self._size))
        equations = wiener.normal_equations(self.response, transformed)
        if not self.real:
            return equations
        # The spectrum of real symbols is its own mirror image, so each frequency is seen twice.
        return Equations(*(part + tf.math.conj(_mirror(part)) for part in equations))

    def equalize(self, equations: Equations, prior: Gaussian) -> Gaussian:
        _, solution = self._solve(equations, prior)
        step = tf.signal.ifft(solution.step)[..., : self._symbols]
        return wiener.extrinsic(prior, step, self.pool(solution.variance), self.pool(solution.gain))

    def predict(self, samples: Gaussian, equations: Equations, prior: Gaussian) -> Gaussian:
        mean, solution = self._solve(equations, prior)
        mean = tf.signal.ifft(wiener.multiply(self.response, mean + solution.step))
        variance = wiener.sample_variance(self.response, solution.covariance)
        return Gaussian(mean[..., : self._samples], self.pool(variance))

    def _solve(self, equations: Equations, prior: Gaussian) -> tuple[tf.Tensor, wiener.Solution]:
        mean = spectrum(prior.mean, self._size)
        return mean, wiener.solve(equations, Gaussian(mean, prior.variance))


def _mirror(values: tf.Tensor) -> tf.Tensor:
    return tf.concat([values[..., :1], tf.reverse(values[..., 1:], [-1])], -1)
