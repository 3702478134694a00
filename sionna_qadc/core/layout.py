"""Sionna's time-domain tensor layout: checks it, and strips it to the axes that matter.

Inside the package B is the batch, R the receive antennas, T the streams (``num_tx * num_tx_ant``),
N the symbols of a frame and L the taps. Only the batch size may be unknown at trace time.
"""

from collections.abc import Sequence

import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.core.checks import check_int
from sionna_qadc.core.execution import require

X_LAYOUT = "[batch, num_tx, num_tx_ant, num_symbols]"
Y_LAYOUT = "[batch, 1, num_rx_ant, num_samples]"
H_LAYOUT = "[batch, 1, num_rx_ant, num_tx, num_tx_ant, 1 or num_samples, num_taps]"


def check_rank(name: str, tensor: tf.Tensor, rank: int, layout: str) -> None:
    """Refuses a tensor of another rank, or with an empty axis or an unknown one after the batch."""
    if not tf.is_tensor(tensor):
        raise TypeError(f"`{name}` must be a tensor of shape {layout}; got {tensor!r}.")
    if tensor.shape.rank != rank or 0 in tensor.shape:
        raise ValueError(
            f"`{name}` must have shape {layout}, with no empty axis; got {tensor.shape}."
        )
    if not tensor.shape[1:].is_fully_defined():
        raise ValueError(
            f"Only the batch size of `{name}` may be unknown in a graph; got {tensor.shape}. "
            f"State the rest of {layout} with tf.ensure_shape."
        )


def check_one_receiver(name: str, tensor: tf.Tensor) -> None:
    """Refuses several receivers on axis 1."""
    if tensor.shape[1] != 1:
        raise ValueError(
            f"`{name}` holds {tensor.shape[1]} receivers (num_rx, axis 1), but only one is "
            f"supported. Pass one at a time: {name}[:, i:i+1]."
        )


def check_y(y: tf.Tensor, name: str = "y") -> None:
    """Refuses anything but received samples of one receiver."""
    check_rank(name, y, 4, Y_LAYOUT)
    check_one_receiver(name, y)


def check_h(h: tf.Tensor) -> None:
    """Refuses anything but the taps of one receiver."""
    check_rank("h", h, 7, H_LAYOUT)
    check_one_receiver("h", h)


def batch_size(tensor: tf.Tensor) -> int | tf.Tensor:
    """The length of axis 0, as a Python number where it is known."""
    return tf.shape(tensor)[0] if tensor.shape[0] is None else tensor.shape[0]


def given_batch_size(given: tf.Tensor) -> int | tf.Tensor:
    """A link's argument ``batch_size``, as a Python number where it is known."""
    if not tf.is_tensor(given) or given.shape.rank != 0:
        raise ValueError(f"`batch_size` must be one whole number; got {given!r}.")
    if (known := tf.get_static_value(given)) is not None:
        return check_int("batch_size", known.item())
    require(given >= 1, "`batch_size` must be at least 1.")
    return tf.cast(given, tf.int32)


def check_batch(name: str, tensor: tf.Tensor, batch: int | tf.Tensor) -> None:
    """Refuses a batch size other than 1 and ``batch``."""
    own = batch_size(tensor)
    message = f"The batch size of `{name}` must be 1 or that of the other inputs"
    if tf.is_tensor(own) or tf.is_tensor(batch):
        require(tf.equal(own, 1) | tf.equal(own, batch), message + ".")
    elif own not in (1, batch):
        raise ValueError(f"{message} ({batch}); got {own}.")


def align(name: str, tensor: tf.Tensor, shape: Sequence[int], batch: int | tf.Tensor) -> tf.Tensor:
    """Adds leading axes to a tensor that broadcasts to ``[batch, *shape]``; refuses any other."""
    missing = len(shape) + 1 - tensor.shape.rank
    sizes = ([1] * missing + list(tensor.shape))[1:]
    if missing < 0 or any(own not in (1, goal) for own, goal in zip(sizes, shape, strict=True)):
        target = ", ".join(map(str, shape))
        raise ValueError(f"`{name}` must broadcast to [batch, {target}]; got {tensor.shape}.")
    tensor = tensor[(None,) * missing]
    check_batch(name, tensor, batch)
    return tensor


def require_finite(name: str, values: tf.Tensor) -> None:
    """Refuses NaN and infinity in a real or complex tensor."""
    require(
        tf.math.is_finite(tf.math.real(values)) & tf.math.is_finite(tf.math.imag(values)),
        f"`{name}` holds NaN or infinity. Check the step that produced it.",
    )


def as_variance(name: str, value: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """A variance as a real tensor."""
    if not tf.is_tensor(value) or value.dtype.is_complex:
        raise TypeError(f"`{name}` is a variance: pass a real number or tensor, not {value!r}.")
    value = tf.cast(value, dtype)
    require(
        tf.math.is_finite(value) & (value >= 0),
        f"`{name}` holds a negative, infinite or NaN value. Pass a variance on a linear scale, "
        "not in dB.",
    )
    return value


def noise_variance(
    no: tf.Tensor, batch: int | tf.Tensor, num_rx_ant: int, dtype: tf.DType
) -> tf.Tensor:
    """``no`` as [B or 1, R]."""
    no = as_variance("no", no, dtype)
    if no.shape.rank is None or list(no.shape[1:]) not in ([], [1], [1, 1], [1, num_rx_ant]):
        raise ValueError(
            f"`no` must be a scalar or have shape [batch], [batch, 1] or [batch, 1, {num_rx_ant}]; "
            f"got {no.shape}."
        )
    no = tf.reshape(no, [-1, no.shape[2] if no.shape.rank == 3 else 1])
    check_batch("no", no, batch)
    return no + tf.zeros([num_rx_ant], dtype)


def floor_noise(no: tf.Tensor, signal_power: tf.Tensor) -> tf.Tensor:
    """Keeps a variance above the rounding error of the signal, so that ``no=0`` stays finite."""
    relative = 1e-10 if no.dtype == tf.float32 else 1e-20
    return tf.maximum(no, relative * tf.stop_gradient(signal_power) + 1e-24)


def static_taps(h: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean of ``h`` over the frame and its variance, both [B, R, T, L]."""
    require_finite("h", h)
    _, _, num_rx_ant, num_tx, num_tx_ant, steps, num_taps = h.shape
    h = tf.reshape(h, [-1, num_rx_ant, num_tx * num_tx_ant, steps, num_taps])
    # Offsets from the first step, so that a constant `h` gives exactly itself and no variance.
    offset = h - h[:, :, :, :1]
    shift = tf.reduce_mean(offset, 3, keepdims=True)
    return h[:, :, :, 0] + shift[:, :, :, 0], tf.reduce_mean(squared_magnitude(offset - shift), 3)
