"""The power-delay profile of a record, and its delay spread."""

from typing import NamedTuple

import numpy as np

from sionna_qadc.channel.reading.record import Record
from sionna_qadc.channel.reading.resampling import at_bandwidth


class Profile(NamedTuple):
    """Both are [frame, terms]."""

    delays: np.ndarray  # in seconds
    powers: np.ndarray  # summing to each frame's mean energy per antenna pair

    def spreads(self) -> np.ndarray:
        """The RMS delay spread of each frame, in seconds."""
        shares = self.powers / self.powers.sum(1, keepdims=True)
        mean = np.sum(shares * self.delays, 1, keepdims=True)
        return np.sqrt(np.sum(shares * (self.delays - mean) ** 2, 1))


def profile_of(record: Record, bandwidth: float | None = None) -> Profile:
    """Of paths from the first on; of taps as they are, or as a link of ``bandwidth`` has them."""
    values, delays = record.values, record.positions
    if delays is None:
        assert record.sample_rate is not None
        if bandwidth is not None:
            values = at_bandwidth(values, record.sample_rate, bandwidth, onset_db=25.0)
        delays = np.arange(values.shape[-1])[None, None, None] / (bandwidth or record.sample_rate)
    powers = np.abs(values) ** 2 / (values.shape[1] * values.shape[2])
    if delays.shape[1:3] == (1, 1):
        powers = powers.sum((1, 2), keepdims=True)
    delays = np.broadcast_to(delays - delays.min((1, 2, 3), keepdims=True), powers.shape)
    return Profile(delays.reshape(len(powers), -1), powers.reshape(len(powers), -1))
