"""Draws the tap powers that channel statistics are made of."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_qadc.core.algebra import squared_magnitude
from sionna_qadc.sweep.experiment.measured import MeasuredFile
from sionna_qadc.sweep.experiment.schema.channel import Channel
from sionna_qadc.sweep.simulation import seeds
from sionna_qadc.sweep.simulation.blame import blame, tracing_is_intended
from sionna_qadc.sweep.simulation.channels import build_channel

_BATCH_SIZE = 32


class TapPowers:
    """The numbered draws of a channel, each as its power [L] summed over the antennas."""

    def __init__(self, table: Channel, file: MeasuredFile | None, seed: int) -> None:
        config.seed = seeds.setup_seed(seed)
        channel = build_channel(table, file, "single")

        def sample() -> tf.Tensor:
            # In double precision, or the square of a very weak tap would be zero.
            h = tf.cast(channel.sample(_BATCH_SIZE), tf.complex128)
            return tf.reduce_sum(squared_magnitude(h), [1, 2, 3, 4, 5])

        self._sample, self._seed = tf.function(sample, autograph=False), seed

    def _batch(self, batch: int) -> np.ndarray:
        config.seed = seeds.channel_seed(self._seed, batch)
        with blame("channel"), tracing_is_intended():
            return self._sample().numpy()

    def first(self, count: int) -> Iterator[np.ndarray]:
        for start in range(0, count, _BATCH_SIZE):
            yield from self._batch(start // _BATCH_SIZE)[: count - start]

    def __getitem__(self, number: int) -> np.ndarray:
        return self._batch(number // _BATCH_SIZE)[number % _BATCH_SIZE]
