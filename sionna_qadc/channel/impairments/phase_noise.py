"""The phase noise of an oscillator."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_qadc.channel.impairments.impairment import Impairment, check_real, shaped_like
from sionna_qadc.core import random
from sionna_qadc.core.algebra import as_complex, fft_size, phasor, spectrum
from sionna_qadc.core.checks import check_float, check_int
from sionna_qadc.core.layer import register

_MEMORY = 30  # the time constants after which the filter has forgotten


@register
class PhaseNoise(Impairment):
    r"""Turns the samples by a stationary Gaussian phase, by default that of the TGad model.

    .. math:: y[n] = x[n]\, e^{j \phi[n]}, \qquad
        S_\phi(f) = S_0\, \frac{1 + (f / f_z)^2}{1 + (f / f_p)^2}

    The spectrum is two-sided. Each frame draws its own phase, which all its antennas share.

    Parameters
    ----------
    sample_rate : float
        In Hz.
    psd_dbc : float
        :math:`S_0` in dBc/Hz.
    pole_frequency, zero_frequency : float
        :math:`f_p` and :math:`f_z` in Hz; the zero is not below the pole.
    num_oscillators : int
        Their spectra add: 2 stands for both ends of a link.
    precision : "single", "double" or None

    Input
    -----
    x : [batch, ..., num_samples], complex

    Output
    ------
    y : the shape of ``x``

    Example
    -------
    >>> y = PhaseNoise()(tf.ones([100, 4000], tf.complex64))
    >>> round(float(tf.math.reduce_std(tf.math.angle(y))), 2)
    0.06
    """

    def __init__(
        self,
        sample_rate: float = 1.76e9,
        psd_dbc: float = -90.0,
        pole_frequency: float = 1e6,
        zero_frequency: float = 100e6,
        num_oscillators: int = 1,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.sample_rate = check_float("sample_rate", sample_rate, positive=True)
        self.psd_dbc = check_real("psd_dbc", psd_dbc, 300)
        self.zero_frequency = check_float("zero_frequency", zero_frequency, positive=True)
        self.pole_frequency = check_float(
            "pole_frequency", pole_frequency, positive=True, high=self.zero_frequency
        )
        self.num_oscillators = check_int("num_oscillators", num_oscillators)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        frames = self._frames(x)
        count, level = frames.shape[-1], self.num_oscillators * 10 ** (self.psd_dbc / 10)
        # The spectrum is a white floor plus that of a first-order process.
        floor = level * (self.pole_frequency / self.zero_frequency) ** 2
        variance = (level - floor) * math.pi * self.pole_frequency
        decay = 2 * math.pi * self.pole_frequency / self.sample_rate
        spread = np.full(count, math.sqrt(-2 * variance * math.expm1(-2 * decay)))
        spread[0] = math.sqrt(2 * variance)  # a frame starts in the steady state
        memory = np.exp(-decay * np.arange(min(count, math.ceil(_MEMORY / decay))))
        size = fft_size(count + memory.size - 1)

        noise = random.complex_normal([tf.shape(frames)[0], count], self.cdtype)
        steps = spectrum(as_complex(tf.math.real(noise) * spread), size)
        slow = tf.signal.ifft(steps * tf.constant(np.fft.fft(memory, size), self.cdtype))
        white = math.sqrt(2 * floor * self.sample_rate) * tf.math.imag(noise)
        return shaped_like(frames * phasor(tf.math.real(slow[:, :count]) + white)[:, None], x)

    def arguments(self) -> dict[str, Any]:
        names = ("sample_rate", "psd_dbc", "pole_frequency", "zero_frequency", "num_oscillators")
        return {name: getattr(self, name) for name in names}
