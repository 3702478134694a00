"""A delay that need not be a whole number of samples."""

from typing import Any

import tensorflow as tf

from sionna_qadc.channel.impairments.impairment import Impairment, delayed, shaped_like
from sionna_qadc.core import random
from sionna_qadc.core.checks import check_float
from sionna_qadc.core.layer import register


@register
class FractionalDelay(Impairment):
    r"""Delays each frame by an unknown time, which all its antennas share.

    .. math:: y[n] = \sum_k x[k]\, \operatorname{sinc}(n - k - \tau)

    The frame keeps its length, so append zeros to keep its end. At one sample per symbol this is
    a pulse without roll-off; for another pulse, delay the oversampled signal.

    Parameters
    ----------
    max_delay : float
        :math:`\tau` is uniform from zero to so many samples.
    precision : "single", "double" or None

    Input
    -----
    x : [batch, ..., num_samples], complex
    delay : scalar or [batch], optional
        :math:`\tau`, in place of a draw. It may be negative.

    Output
    ------
    y : the shape of ``x``

    Example
    -------
    >>> y = FractionalDelay()([0, 1, 0, 0], delay=0.5)
    >>> [round(float(value), 2) for value in tf.math.real(y)]
    [-0.21, 0.64, 0.64, -0.21]
    """

    def __init__(self, max_delay: float = 1.0, precision: str | None = None, **kwargs: Any) -> None:
        super().__init__(precision, **kwargs)
        self.max_delay = check_float("max_delay", max_delay)

    def call(self, x: tf.Tensor, delay: tf.Tensor | None = None) -> tf.Tensor:
        frames = self._frames(x)
        if delay is None:
            delay = self.max_delay * random.uniform([tf.shape(frames)[0]], tf.float64)
        return shaped_like(delayed(frames, self._per_frame("delay", delay, frames)), x)

    def arguments(self) -> dict[str, Any]:
        return {"max_delay": self.max_delay}
