"""The seeds of a sweep. Saved batches are only comparable while these stay as they are."""

import numpy as np

_SETUP, _CHANNELS, _FRAMES = range(3)


def _derive(seed: int, *key: int) -> int:
    # TensorFlow starts its counter at a small seed, so that neighbouring seeds would overlap.
    # 192 bits fill both the counter and the key.
    words = np.random.SeedSequence(seed, spawn_key=key).generate_state(6)
    return sum(int(word) << (32 * place) for place, word in enumerate(words))


def setup_seed(seed: int) -> int:
    """For whatever a link draws when it is built, such as an interleaver."""
    return _derive(seed, _SETUP)


def channel_seed(seed: int, batch: int, draw: int = 0) -> int:
    """For the channels of a batch; further draws replace channels that were discarded."""
    return _derive(seed, _CHANNELS, batch, draw)


def frame_seed(seed: int, batch: int) -> int:
    """For the bits and the noise of a batch."""
    return _derive(seed, _FRAMES, batch)
