"""Draws the tap powers that channel statistics are made of."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.sweep.experiment.attachments import Attachment
from sionna_qadc.sweep.experiment.schema.channel import Channel
from sionna_qadc.sweep.experiment.schema.kinds.statistics import DRAWS_AT_ONCE, check_draws
from sionna_qadc.sweep.simulation import seeds
from sionna_qadc.sweep.simulation.blame import blame, tracing_is_intended
from sionna_qadc.sweep.simulation.channels import build_channel


class TapPowers:
    """The numbered draws of a channel, each as its power [L] summed over the antennas."""

    def __init__(self, table: Channel, file: Attachment | None, seed: int) -> None:
        config.seed = seeds.setup_seed(seed)
        channel = build_channel(table, file, "single")
        with blame("channel"):
            check_draws((channel.num_rx_ant, channel.num_tx_ant), channel.num_taps)

        def sample() -> tf.Tensor:
            # In double precision, or the square of a very weak tap would be zero.
            h = tf.cast(channel.sample(DRAWS_AT_ONCE), tf.complex128)
            return tf.reduce_sum(squared_magnitude(h), [1, 2, 3, 4, 5])

        self._sample, self._seed = tf.function(sample, autograph=False), seed

    def _batch(self, batch: int) -> np.ndarray:
        config.seed = seeds.channel_seed(self._seed, batch)
        with blame("channel"), tracing_is_intended():
            return self._sample().numpy()

    def first(self, count: int) -> Iterator[np.ndarray]:
        for start in range(0, count, DRAWS_AT_ONCE):
            yield from self._batch(start // DRAWS_AT_ONCE)[: count - start]

    def __getitem__(self, number: int) -> np.ndarray:
        return self._batch(number // DRAWS_AT_ONCE)[number % DRAWS_AT_ONCE]
