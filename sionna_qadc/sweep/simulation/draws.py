"""The channels of each batch, drawn once for all receivers and points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_qadc.channel.sparse_isi import SparseISIChannel
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.simulation.seeds import channel_seed

CACHE_BYTES = 64 * 2**20
_ENTRY_BYTES = 1024  # what Python needs around the arrays
_PATIENCE, _LEAST_SHARE = 10_000, 0.001  # give up on a rule that keeps less after so many draws

# From taps and an Eb/N0 to a mask of the frames to keep.
Test = Callable[[np.ndarray, float], np.ndarray]


class _Draw(NamedTuple):
    """The channels of one draw that any point keeps, without their zero taps."""

    places: np.ndarray  # [kept], in the draw
    keep: np.ndarray  # [points, kept]
    nonzero: np.ndarray  # [kept, L]
    values: np.ndarray  # [non-zero taps, 1, R, num_tx, num_tx_ant, 1]

    def taps(self) -> np.ndarray:
        h = np.zeros(self.nonzero.shape + self.values.shape[1:], self.values.dtype)
        h[self.nonzero] = self.values
        return np.moveaxis(h, 1, -1)


class Draws:
    """Every draw has a seed of its own, so what is cached changes no result."""

    def __init__(
        self,
        channel: SparseISIChannel,
        seed: int,
        batch_size: int,
        test: Test | None = None,
        ebno_db: Sequence[float] = (),
    ) -> None:
        self._sample = tf.function(lambda: channel.sample(batch_size), autograph=False)
        self._sample.get_concrete_function()  # whatever tracing draws, it does so before a seed
        self._seed, self._batch_size = seed, batch_size
        self._test, self._ebno_db = test, list(ebno_db)
        self._cache: dict[tuple[int, int], _Draw] = {}
        self._cached_bytes = 0
        self._batch, self._latest = -1, dict[int, _Draw]()

    def _draw(self, batch: int, number: int) -> _Draw:
        config.seed = channel_seed(self._seed, batch, number)
        h = self._sample().numpy()
        keep = np.ones((1, len(h)), bool)
        if self._test:
            keep = np.stack([self._test(h, ebno) for ebno in self._ebno_db])
        places = np.flatnonzero(keep.any(0))
        h = np.moveaxis(h[places], -1, 1)
        nonzero = h.any(axis=tuple(range(2, h.ndim)))
        return _Draw(places, keep[:, places], nonzero, h[nonzero])

    def _cached(self, batch: int, number: int) -> _Draw:
        if (batch, number) in self._cache:
            return self._cache[batch, number]
        if batch != self._batch:
            self._batch, self._latest = batch, {}
        if number not in self._latest:
            draw = self._latest[number] = self._draw(batch, number)
            # Every point starts at batch 0, so the first batches are the ones worth keeping.
            self._cached_bytes += _ENTRY_BYTES + sum(array.nbytes for array in draw)
            if self._cached_bytes <= CACHE_BYTES:
                self._cache[batch, number] = draw
        return self._latest[number]

    def taps(self, batch: int, ebno_db: float) -> tuple[np.ndarray, np.ndarray | None]:
        """A batch of ``h``, and how many channels were drawn up to each, if any are discarded."""
        if self._test is None:
            return self._cached(batch, 0).taps(), None
        parts: list[np.ndarray] = []
        drawn: list[int] = []
        while len(drawn) < self._batch_size:
            before = len(parts) * self._batch_size
            if before >= _PATIENCE and len(drawn) < _LEAST_SHARE * before:
                raise SweepError(
                    f"channel.keep: only {len(drawn)} of {before} channels pass at {ebno_db:g} dB. "
                    "Raise `fewer_taps_than` or `threshold`, or leave this Eb/N0 out."
                )
            draw = self._cached(batch, len(parts))
            keep = draw.keep[self._ebno_db.index(ebno_db)]
            parts.append(draw.taps()[keep])
            drawn.extend(before + draw.places[keep] + 1)
        return np.concatenate(parts)[: self._batch_size], np.array(drawn[: self._batch_size])
