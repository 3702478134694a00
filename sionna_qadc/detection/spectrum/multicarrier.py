"""Symbols on the subcarriers of one OFDM symbol."""

import math
from typing import NamedTuple, Self

import tensorflow as tf

from sionna_qadc.core.algebra import as_complex, scale, spectrum, squared_magnitude
from sionna_qadc.detection.detector import Frames
from sionna_qadc.detection.spectrum import wiener
from sionna_qadc.detection.spectrum.beliefs import Known
from sionna_qadc.detection.spectrum.wiener import Equations, Gaussian
from sionna_qadc.quantization.quantizer import Quantizer


class Carriers(NamedTuple):
    """B blocks, each ``y = Q(IDFT(response x + error) + noise)`` with a unitary DFT of size F."""

    y: tf.Tensor  # [B, R, F]: in time
    response: tf.Tensor  # [B, R, T, F]: in the order of the DFT, and zero on unused carriers
    noise: tf.Tensor  # [B, R, 1]: white and above zero
    error: tf.Tensor | None  # [B, R, F]: the variance of further noise on each carrier
    log_prior: tf.Tensor | None  # [B or 1, T, M, F]
    points: tf.Tensor  # [M], of unit mean energy
    known: Known | None  # [B or 1, T, F]
    quantizer: Quantizer | None


def to_time(values: tf.Tensor) -> tf.Tensor:
    """The unitary inverse DFT of the last axis."""
    return tf.signal.ifft(values) * math.sqrt(values.shape[-1])


def to_frequency(values: tf.Tensor) -> tf.Tensor:
    """The unitary DFT of the last axis."""
    return tf.signal.fft(values) * (1 / math.sqrt(values.shape[-1]))


class Multicarrier:
    """Symbols on subcarriers, in the order of the DFT. Each has a variance of its own.

    ``error`` [B, R, F] is the variance of noise on each carrier. It counts as part of the signal
    at the ADC, where ``noise`` is added.
    """

    pooled = False

    def __init__(
        self, response: tf.Tensor, noise: tf.Tensor, real: bool, error: tf.Tensor | None = None
    ) -> None:
        self.response, self.noise, self.real, self.error = response, noise, real, error
        self.full_noise, self.count = noise, tf.constant(response.shape[-1], noise.dtype)
        power = tf.reduce_sum(squared_magnitude(response), 2)
        self.power = self.sample_mean(power if error is None else power + error)

    @classmethod
    def of(cls, frames: Frames, real: bool = False) -> Self:
        """From the taps of ``frames``."""
        noise = frames.no + tf.reduce_sum(frames.err_var, 2)
        return cls(spectrum(frames.h, frames.y.shape[-1]), noise[..., None], real)

    def send(self, symbols: tf.Tensor) -> tf.Tensor:
        """The noiseless samples [B, R, F] of symbols [B, T, F]."""
        return to_time(wiener.multiply(self.response, symbols))

    def match(self, samples: tf.Tensor) -> tf.Tensor:
        """The adjoint of :meth:`send`."""
        return wiener.multiply_adjoint(self.response, to_frequency(samples))

    def sample_mean(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_mean(values, 2, keepdims=True)

    def pool(self, variance: tf.Tensor) -> tf.Tensor:
        return variance

    def equations(self, samples: Gaussian) -> Equations:
        variance = samples.variance if self.error is None else samples.variance + self.error
        transformed = Gaussian(to_frequency(samples.mean), variance)
        equations = wiener.normal_equations(self.response, transformed)
        if not self.real:
            return equations
        return Equations(*(as_complex(2 * tf.math.real(part)) for part in equations))

    def equalize(self, equations: Equations, prior: Gaussian) -> Gaussian:
        solution = wiener.solve(equations, prior)
        return wiener.extrinsic(prior, solution.step, solution.variance, solution.gain)

    def predict(self, samples: Gaussian, equations: Equations, prior: Gaussian) -> Gaussian:
        solution = wiener.solve(equations, prior)
        mean = wiener.multiply(self.response, prior.mean + solution.step)
        variance = wiener.sample_variance(self.response, solution.covariance)
        if self.error is not None:
            inverse = 1 / (samples.variance + self.error)
            share, rest = self.error * inverse, samples.variance * inverse
            mean = scale(mean, rest) + scale(to_frequency(samples.mean), share)
            variance = tf.square(rest) * variance + share * samples.variance
        return Gaussian(to_time(mean), self.sample_mean(variance))
