"""Automatic gain control."""

from typing import Any

import tensorflow as tf

from sionna_qadc.core.algebra import scale, squared_magnitude
from sionna_qadc.core.checks import check_float
from sionna_qadc.core.layer import Layer, register
from sionna_qadc.core.layout import check_rank, noise_variance


@register
class AGC(Layer):
    r"""Scales each frame to the power that the ADC is designed for.

    .. math:: g = \sqrt{P / \operatorname{mean}_n |r[n]|^2}

    A detector behind it needs the channel and the noise scaled alike: see :meth:`rescale`.
    ``LowResADC(..., auto_range=True)`` does both in one.

    Parameters
    ----------
    target_power : float
        The power :math:`P` of a complex sample after the gain.
    per_antenna : bool
        One gain per antenna, or one per receiver. A silent antenna has gain 1.
    precision : "single", "double" or None

    Input
    -----
    r : [batch, num_rx, num_rx_ant, num_samples], complex

    Output
    ------
    r : [batch, num_rx, num_rx_ant, num_samples], complex
    gain : [batch, num_rx, num_rx_ant], real

    Example
    -------
    >>> r, gain = AGC()(tf.fill([1, 1, 2, 8], 4j))
    >>> gain.numpy().round(3).tolist()
    [[[0.25, 0.25]]]
    """

    def __init__(
        self,
        target_power: float = 1.0,
        per_antenna: bool = True,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.target_power = check_float("target_power", target_power, positive=True)
        self.per_antenna = bool(per_antenna)

    def call(self, r: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        check_rank("r", r, 4, "[batch, num_rx, num_rx_ant, num_samples]")
        r = tf.cast(r, self.cdtype)
        power = tf.reduce_mean(squared_magnitude(r), -1)
        if not self.per_antenna:
            power = tf.reduce_mean(power, -1, keepdims=True) + tf.zeros_like(power)
        gain = tf.math.rsqrt(tf.where(power != 0, power / self.target_power, 1))
        return scale(r, gain[..., None]), gain

    def rescale(self, gain: tf.Tensor, h: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """``h`` and ``no`` as seen behind the gain; ``no`` gets the shape of ``gain``."""
        gain, h, no = map(self.convert, (gain, h, no))
        no = noise_of_receivers(no, tf.shape(gain)[0], gain.shape[1], gain.shape[2], self.rdtype)
        return scale(h, gain[..., None, None, None, None]), no * tf.square(gain)

    def arguments(self) -> dict[str, Any]:
        return {"target_power": self.target_power, "per_antenna": self.per_antenna}


def noise_of_receivers(
    no: tf.Tensor, batch: int | tf.Tensor, num_rx: int, num_rx_ant: int, dtype: tf.DType
) -> tf.Tensor:
    """``no``, given for the first axes of [batch, num_rx, num_rx_ant], as [B or 1, num_rx, R]."""
    if not tf.is_tensor(no) or num_rx == 1 or no.shape.rank not in (2, 3) or no.shape[1] == 1:
        return tf.repeat(noise_variance(no, batch, num_rx_ant, dtype)[:, None], num_rx, 1)
    if no.shape[1] != num_rx:
        raise ValueError(f"`no` must have 1 or {num_rx} receivers on axis 1; got {no.shape}.")
    parts = tf.split(no, num_rx, 1)
    return tf.stack([noise_variance(part, batch, num_rx_ant, dtype) for part in parts], 1)
