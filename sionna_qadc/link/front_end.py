"""From the sent symbols to the ADC's input."""

import numpy as np
import tensorflow as tf

from sionna_qadc.channel.convolution import transmit


def check_precoder(precoder: object, streams: int) -> np.ndarray | None:
    """``precoder`` as a complex matrix; refuses one that would change Eb/N0."""
    if precoder is None:
        return None
    matrix = np.asarray(precoder)
    if matrix.dtype.kind not in "iufc" or matrix.shape != (streams, streams):
        raise ValueError(
            f"`precoder` must be a {streams} x {streams} matrix of numbers, one row per transmit "
            f"antenna; got shape {matrix.shape}."
        )
    power = np.sum(np.abs(matrix) ** 2)
    if not abs(power - streams) <= 1e-2 * streams:
        raise ValueError(
            f"`precoder` must keep the transmit power: its squared entries sum to {power:g}, not "
            f"{streams}. Scale it."
        )
    return matrix.astype(complex)


def send_block(x: tf.Tensor, h: tf.Tensor, no: tf.Tensor, engine: str = "auto") -> tf.Tensor:
    """[B, 1, R, N + L - 1] from x [B, T, N], h [B or 1, R, T, L] and no [B or 1, 1]."""
    return transmit(x, h, no, False, engine)[:, None]


def send_with_prefix(x: tf.Tensor, h: tf.Tensor, no: tf.Tensor, engine: str = "auto") -> tf.Tensor:
    """[B, 1, R, N]: what is left of a block once its prefix is removed.

    It draws the same noise as :func:`send_block`, so that both waveforms see the same.
    """
    return transmit(x, h, no, True, engine)[:, None]
