"""The receiver's view of a recording: any stretch of it, behind the gain control and the ADC."""

from typing import NamedTuple, Self

import numpy as np

from sionna_qadc.dmg.format.preamble import PERIOD
from sionna_qadc.dmg.receiver.converter import Converter
from sionna_qadc.dmg.receiver.windows import power
from sionna_qadc.dmg.recordings.recording import Recording


class Stream(NamedTuple):
    """With ``quantize`` the converter is yet to be applied; otherwise it gave the samples."""

    recording: Recording
    samples_per_chip: int
    converter: Converter | None = None
    quantize: bool = False
    gain: np.ndarray | None = None  # [R, 1], once it is held

    def _recorded(self, first: int, last: int) -> np.ndarray:
        samples = np.zeros((self.recording.antennas, last - first), np.complex64)
        low, high = max(first, 0), min(last, self.recording.length)
        if low < high:
            samples[:, low - first : high - first] = self.recording.read(low, high)
        if not np.isfinite(samples.view(np.float32)).all():
            place = first + np.argmin(np.isfinite(samples).all(0))
            raise ValueError(f"Sample {place:,} is NaN or infinite. Check the step that made it.")
        return samples

    def read(self, first: int, last: int) -> np.ndarray:
        """[R, last - first], and zeros outside the recording.

        Until a gain is held the stretch must be whole periods, and comes at unit power.
        """
        samples = self._recorded(first, last)
        if self.gain is not None:
            samples *= self.gain
        elif self.quantize:  # a gain control that follows the power, as it does between packets
            periods = samples.reshape(len(samples), -1, PERIOD * self.samples_per_chip)
            periods *= _unit_gain(periods)
        else:
            if self.converter is not None:
                self.converter.check(samples)
            samples *= _unit_gain(samples)
        return self.converter.quantize(samples) if self.converter and self.quantize else samples

    def held(self, first: int, last: int) -> Self:
        """The stream with the gain that brings this stretch to unit power."""
        gain, converter = _unit_gain(self._recorded(first, last)), self.converter
        if converter is not None and not self.quantize:
            converter = converter.scaled(gain)
        return self._replace(converter=converter, gain=gain)


def _unit_gain(samples: np.ndarray) -> np.ndarray:
    # By way of the peak, since a square may leave the range of single precision.
    peak = np.abs(samples.view(np.float32)).max(-1, keepdims=True)
    inverse = 1 / np.where(peak > 1e-36, peak, 1)
    mean = power(samples * inverse).mean(-1, keepdims=True)
    return inverse / np.sqrt(np.where(mean > 0, mean, 1))
