"""Draws paths from any Sionna channel model, in one layout and any batch size."""

import contextlib
from collections.abc import Iterator

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset

from sionna_qadc.channel.beamformer import AnalogBeamformer
from sionna_qadc.channel.generation.sionna_arguments import rays_per_draw
from sionna_qadc.core import random
from sionna_qadc.core.execution import under_xla

_TRIAL_DRAWS = 64
_TRIAL_ELEMENTS = 2**18
_RAYS_AT_ONCE = 2**21


class PathSource:
    """A channel model, with what a few trial draws tell about it.

    The trial draws have a seed of their own and leave Sionna's generator as it was.
    """

    def __init__(self, model: ChannelModel, bandwidth: float) -> None:
        self.model, self.bandwidth = model, bandwidth
        with _private_draws():
            inner = model.model if isinstance(model, AnalogBeamformer) else model
            self._chunk = max(1, _RAYS_AT_ONCE // rays_per_draw(inner))
            first, delay = self._call(1)
            self.shapes = (first.shape[1:], delay.shape[1:])
            self._dtypes = (first.dtype, delay.dtype)
            count = np.clip(_TRIAL_ELEMENTS // first.shape[1:].num_elements(), 2, _TRIAL_DRAWS)
            gain, delay = self._in_chunks(int(count))
            self.trial_power = np.abs(gain.numpy().astype(complex)) ** 2
            self.trial_delay = np.broadcast_to(delay.numpy(), gain.shape)
        # Data sets and system-level models ignore the batch size that they are asked for.
        self._own_batch_size = first.shape[0] == gain.shape[0]

    def draw(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Gains [B, R, num_tx, num_tx_ant, P], and delays in seconds that broadcast to them."""
        if isinstance(self.model, CIRDataset) and under_xla():
            raise ValueError(
                "`model` is a CIRDataset, which XLA cannot compile. Use graph mode, or draw "
                "h = channel.sample(batch_size) outside the compiled function and pass it in."
            )
        paths = (self._collect if self._own_batch_size else self._in_chunks)(batch_size)
        known = tf.get_static_value(batch_size)
        gain, delay = (
            tf.ensure_shape(part, [known, *shape])
            for part, shape in zip(paths, self.shapes, strict=True)
        )
        return gain, delay

    def _call(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        a, tau = map(tf.convert_to_tensor, self.model(batch_size, 1, self.bandwidth))
        if a.shape.rank not in (7, None) or tau.shape.rank not in (4, 6):
            raise ValueError(
                "`model` must return gains [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, "
                "num_paths, num_time_steps] and delays [batch, num_rx, num_tx, num_paths]; "
                f"got {a.shape} and {tau.shape}."
            )
        if a.shape[1] not in (1, None):
            raise ValueError(
                f"`model` has {a.shape[1]} receivers (num_rx), but only one is supported. "
                "Use one model and one channel for each."
            )
        delay = tau[:, 0] if tau.shape.rank == 6 else tau[:, 0, None, :, None]
        return a[:, 0, :, :, :, :, 0], delay

    def _in_chunks(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Sionna's 3GPP models need gigabytes for a batch on large arrays, so they draw a few."""
        if self._chunk > _TRIAL_DRAWS:
            return self._call(batch_size)
        chunks = tf.map_fn(
            lambda _: self._call(self._chunk),
            tf.range(0, batch_size, self._chunk),
            fn_output_signature=self._dtypes,
            parallel_iterations=1,
        )
        gain, delay = (
            tf.reshape(part, [-1, *shape])[:batch_size]
            for part, shape in zip(chunks, self.shapes, strict=True)
        )
        return gain, delay

    def _collect(self, batch_size: int | tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        def extend(*parts: tf.Tensor) -> list[tf.Tensor]:
            more = self._call(batch_size)
            return [tf.concat(pair, 0) for pair in zip(parts, more, strict=True)]

        gain, delay = tf.while_loop(
            lambda gain, _: tf.shape(gain)[0] < batch_size,
            extend,
            list(self._call(batch_size)),
            shape_invariants=[tf.TensorShape([None] * 5)] * 2,
        )
        # A random part, since always dropping the end could hide some entries for good.
        order = tf.argsort(random.uniform(tf.shape(gain)[:1], tf.float64))
        rows = tf.sort(order[:batch_size])
        return tf.gather(gain, rows), tf.gather(delay, rows)


@contextlib.contextmanager
def _private_draws() -> Iterator[None]:
    with tf.init_scope():
        state = tf.identity(config.tf_rng.state)
        config.tf_rng.reset_from_seed(0)
        try:
            yield
        finally:
            config.tf_rng.state.assign(state)
