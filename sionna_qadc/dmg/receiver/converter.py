"""An ADC's tables as NumPy arrays, for recordings of any length."""

from typing import NamedTuple, Self

import numpy as np
import tensorflow as tf

from sionna_qadc.kernels.dmg.steps import staircase
from sionna_qadc.quantization.adc import LowResADC
from sionna_qadc.quantization.quantizer import Quantizer


class Converter(NamedTuple):
    """Each cell's level and bounds, [R, cells]."""

    levels: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def tables(adc: LowResADC) -> list[tf.Tensor]:
        """The fields for any number of antennas, with the thresholds as they are now."""
        return [adc.levels, *Quantizer(adc.levels, adc.thresholds).edges()]

    @classmethod
    def from_tables(cls, tables: list[np.ndarray], antennas: int) -> Self:
        levels = np.asarray(tables[0])
        if levels.ndim > 1 and len(levels) != antennas:
            raise ValueError(
                f"`adc` has resolutions for {len(levels)} antennas, but the samples are of "
                f"{antennas}. Give one resolution per receive antenna."
            )
        shape = antennas, levels.shape[-1]
        return cls(*(np.broadcast_to(np.asarray(table, np.float32), shape) for table in tables))

    def scaled(self, factor: np.ndarray) -> Self:
        """The same in other units, given as [R, 1]."""
        return type(self)(*((table * factor).astype(np.float32) for table in self))

    def quantize(self, samples: np.ndarray) -> np.ndarray:
        """The output for complex64 ``samples`` [R, N]."""
        rails = samples.view(np.float32)
        return staircase(rails, self.lower[:, 1:], self.levels).view(np.complex64)

    def bounds(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds [R, 2 N] of the cells that the outputs ``samples`` [R, N] stand for."""
        return self._at_nearest(samples, self.lower), self._at_nearest(samples, self.upper)

    def check(self, samples: np.ndarray) -> None:
        """Refuses samples that this ADC cannot have given. Zeros stand for silence."""
        rails = samples.view(np.float32)
        distance = np.abs(rails - self._at_nearest(samples, self.levels))
        if np.any((distance > 1e-4 * np.abs(self.levels).max(1, keepdims=True)) & (rails != 0)):
            raise ValueError(
                "`samples` holds a value that is not a level of `adc`. Pass the unscaled output "
                "of that LowResADC, or adc=None for unquantized samples. To quantize them first, "
                "add quantize=True."
            )

    def _at_nearest(self, samples: np.ndarray, table: np.ndarray) -> np.ndarray:
        middles = 0.5 * (self.levels[:, 1:] + self.levels[:, :-1])
        return staircase(samples.view(np.float32), middles, table)
