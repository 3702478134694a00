"""The offset between two radios' oscillators."""

import math
from typing import Any

import tensorflow as tf

from sionna_qadc.channel.impairments.impairment import Impairment, delayed, shaped_like
from sionna_qadc.core import random
from sionna_qadc.core.algebra import phasor
from sionna_qadc.core.checks import check_float
from sionna_qadc.core.layer import register

_MOST_PPM = 1e4


@register
class CarrierOffset(Impairment):
    r"""A carrier frequency offset, and the drift of the sampling clock that goes with it.

    .. math:: y[n] = x\big((1 + \epsilon)\, n\big)\, e^{j (2 \pi \epsilon f_c n / f_s + \theta)}

    The transmitter's oscillator is fast by :math:`\epsilon`. Each frame draws its own
    :math:`\epsilon` and :math:`\theta`, which all its antennas share. Between its samples, ``x``
    is taken to be band-limited; outside the frame, to be zero.

    Parameters
    ----------
    max_ppm : float
        :math:`\epsilon` is uniform within so many millionths of zero. IEEE 802.11ad allows 20 at
        either end.
    carrier_frequency, sample_rate : float
        :math:`f_c` and :math:`f_s` in Hz.
    clock_drift : bool
        Without it the samples stay where they are.
    random_phase : bool
        Without it :math:`\theta` is zero.
    precision : "single", "double" or None

    Input
    -----
    x : [batch, ..., num_samples], complex
    ppm : scalar or [batch], optional
        :math:`10^6 \epsilon`, in place of a draw.

    Output
    ------
    y : the shape of ``x``

    Example
    -------
    >>> offset = CarrierOffset(carrier_frequency=1e9, sample_rate=1e5, clock_drift=False)
    >>> y = offset(tf.ones([1, 8], tf.complex64), ppm=25)
    >>> round(float(tf.math.angle(y[0, 1] / y[0, 0])) / math.pi, 3)
    0.5
    """

    def __init__(
        self,
        max_ppm: float = 40.0,
        carrier_frequency: float = 60.48e9,
        sample_rate: float = 1.76e9,
        *,
        clock_drift: bool = True,
        random_phase: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.max_ppm = check_float("max_ppm", max_ppm, high=_MOST_PPM)
        self.carrier_frequency = check_float("carrier_frequency", carrier_frequency)
        self.sample_rate = check_float("sample_rate", sample_rate, positive=True)
        self.clock_drift, self.random_phase = bool(clock_drift), bool(random_phase)

    def call(self, x: tf.Tensor, ppm: tf.Tensor | None = None) -> tf.Tensor:
        frames = self._frames(x)
        share, phase = tf.unstack(random.uniform([2, tf.shape(frames)[0], 1], tf.float64))
        ppm = self.max_ppm * (2 * share - 1) if ppm is None else self._per_frame("ppm", ppm, frames)
        # In double precision, as a long frame turns thousands of times.
        gained = 1e-6 * ppm * tf.range(frames.shape[-1], dtype=tf.float64)
        if self.clock_drift:
            frames = delayed(frames, -gained)
        turns = gained * (self.carrier_frequency / self.sample_rate) + phase * float(
            self.random_phase
        )
        return shaped_like(
            frames * phasor(2 * math.pi * tf.cast(turns % 1, self.rdtype))[:, None], x
        )

    def arguments(self) -> dict[str, Any]:
        names = ("max_ppm", "carrier_frequency", "sample_rate", "clock_drift", "random_phase")
        return {name: getattr(self, name) for name in names}
