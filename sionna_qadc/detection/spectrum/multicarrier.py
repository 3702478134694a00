"""Symbols on the subcarriers of one OFDM symbol."""

import math
from typing import Self

import tensorflow as tf

from sionna_qadc.core.algebra import as_complex, spectrum, squared_magnitude
from sionna_qadc.detection.detector import Frames
from sionna_qadc.detection.spectrum import wiener
from sionna_qadc.detection.spectrum.wiener import Equations, Gaussian


def to_time(values: tf.Tensor) -> tf.Tensor:
    """The unitary inverse DFT of the last axis."""
    return tf.signal.ifft(values) * math.sqrt(values.shape[-1])


def to_frequency(values: tf.Tensor) -> tf.Tensor:
    """The unitary DFT of the last axis."""
    return tf.signal.fft(values) * (1 / math.sqrt(values.shape[-1]))


class Multicarrier:
    """Symbols on subcarriers, in the order of the DFT. Each has a variance of its own."""

    def __init__(self, response: tf.Tensor, noise: tf.Tensor, real: bool) -> None:
        self.response, self.noise, self.real = response, noise, real
        self.full_noise = noise
        power = tf.reduce_sum(squared_magnitude(response), 2)
        self.power = tf.reduce_mean(power, 2, keepdims=True)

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
        transformed = samples._replace(mean=to_frequency(samples.mean))
        equations = wiener.normal_equations(self.response, transformed)
        if not self.real:
            return equations
        return Equations(*(as_complex(2 * tf.math.real(part)) for part in equations))

    def equalize(self, equations: Equations, prior: Gaussian) -> Gaussian:
        solution = wiener.solve(equations, prior)
        return wiener.extrinsic(prior, solution.step, solution.variance, solution.gain)

    def predict(self, equations: Equations, prior: Gaussian) -> Gaussian:
        solution = wiener.solve(equations, prior)
        return Gaussian(
            self.send(prior.mean + solution.step),
            wiener.sample_variance(self.response, solution.covariance),
        )
