"""A channel model of the paths in a user's file."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from sionna_qadc.channel.model import StorableModel, over_time
from sionna_qadc.core import random
from sionna_qadc.core.algebra import phasor


class RecordedPaths(StorableModel):
    """Draws one of several lists of paths at random; :func:`load_channel` makes it.

    Parameters
    ----------
    gains : [frame, rx, tx, path], complex
    delays : [frame, 1, 1, path] or the shape of ``gains``, float
        In seconds.
    random_phases : bool
        Gives each gain a new uniform phase in every draw.
    precision : "single", "double" or None
        ``None`` takes Sionna's ``config.precision``.

    Input
    -----
    batch_size, num_time_steps : int
    sampling_frequency : float
        Not used.

    Output
    ------
    a : [batch, 1, num_rx_ant, 1, num_tx_ant, num_paths, num_time_steps], complex
    tau : [batch, 1, 1, num_paths] or [batch, 1, num_rx_ant, 1, num_tx_ant, num_paths], float
    """

    def __init__(
        self,
        gains: np.ndarray,
        delays: np.ndarray,
        random_phases: bool = False,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self.gains, self.delays, self.random_phases = gains, delays, bool(random_phases)
        self.num_frames, self.num_rx_ant, self.num_tx_ant, self.num_paths = gains.shape
        with tf.init_scope():
            self._tables = tf.constant(gains, self.cdtype), tf.constant(delays, self.rdtype)

    @tf.autograph.experimental.do_not_convert
    def __call__(
        self,
        batch_size: int | tf.Tensor,
        num_time_steps: int,
        sampling_frequency: float | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        frames = random.indices([batch_size], self.num_frames)
        gain, delay = (tf.gather(table, frames) for table in self._tables)
        if self.random_phases:
            gain *= phasor(2 * math.pi * random.uniform([batch_size, *gain.shape[1:]], self.rdtype))
        tau = delay if self.delays.shape[1:3] == (1, 1) else delay[:, None, :, None]
        return over_time(gain, num_time_steps), tau

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("gains", "delays", "random_phases")}
