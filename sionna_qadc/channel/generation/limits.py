"""Refuses a draw that no ordinary machine could hold, before it is tried."""

import tensorflow as tf

from sionna_qadc.core.execution import require

MAX_TAPS = 2**20
MAX_DRAWN = 2**28  # complex numbers in one tensor: 2 GiB in single precision


def check_draw(batch_size: int | tf.Tensor, per_frame: int, limit: int = MAX_DRAWN) -> None:
    """Refuses a batch of more than ``limit`` numbers."""
    if tf.is_tensor(per_frame):
        return
    most = limit // per_frame
    remedy = f"Lower `batch_size` to {most:,} or less, or use" if most else "Use"
    message = (
        f"A frame of this channel takes {per_frame:,} numbers, and the limit for a batch is "
        f"{limit:,}. {remedy} fewer antennas or taps."
    )
    if (known := tf.get_static_value(batch_size)) is None:
        require(batch_size <= most, message)
    elif known > most:
        raise ValueError(message)
