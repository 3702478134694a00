"""The Golay sequences of the preamble and the guards, and where the fields stand."""

import numpy as np

CHIP_RATE = 1.76e9
PERIOD = 128  # of the short training field (STF)
BLOCK, SYMBOLS = 512, 448  # a block is a guard and then its symbols
CEF_START, HEADER_START, DATA_START = 2176, 3328, 4352  # in chips


def _golay(delays: list[int], weights: list[int]) -> tuple[np.ndarray, np.ndarray]:
    a = b = np.eye(1, 2 ** len(delays))[0]
    for delay, weight in zip(delays, weights, strict=True):
        late = np.roll(b, delay)
        a, b = weight * a + late, weight * a - late
    return a[::-1], b[::-1]


def quarter_turns(count: int) -> np.ndarray:
    """The rotation of the chips from any multiple of four on."""
    return np.tile(np.array([1, 1j, -1, -1j], np.complex64), -(-count // 4))[:count]


def rotated(chips: np.ndarray) -> np.ndarray:
    """Chips as they are sent."""
    return (chips * quarter_turns(chips.shape[-1])).astype(np.complex64)


GA128, GB128 = _golay([1, 8, 2, 4, 16, 32, 64], [-1, -1, -1, -1, 1, -1, -1])
GUARD = _golay([2, 1, 4, 8, 16, 32], [1, 1, -1, -1, 1, -1])[0]
_STF = [GA128] * 16 + [-GA128]
_CEF = [-GB128, -GA128, GB128, -GA128, -GB128, GA128, -GB128, -GA128, -GB128]
PREAMBLE = np.concatenate(_STF + _CEF)
