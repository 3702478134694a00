"""Measures achievable rates on the LLRs of uncoded frames."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

import sionna_qadc as qadc
from sionna_qadc.fec.rate import bit_rates
from sionna_qadc.sweep.counts import Counts, count_errors
from sionna_qadc.sweep.experiment.schema.link import MODULATIONS
from sionna_qadc.sweep.experiment.schema.variant import Variant
from sionna_qadc.sweep.simulation import receivers
from sionna_qadc.sweep.simulation.comparison import ComparisonSimulator


class _Transparent(qadc.Code):
    """In the place of a code, it makes a link return the detector's LLRs."""

    def encode(self, bits: tf.Tensor) -> tf.Tensor:
        return bits

    def decode(self, llr: tf.Tensor) -> tf.Tensor:
        return llr


class RateSimulator(ComparisonSimulator):
    """The LLRs of a batch share the one factor that ``achievable_rate`` puts on them."""

    def build(self, variant: Variant) -> Any:
        table, (modulation,) = self.experiment.link, variant.settings.modulation
        bits = table.num_symbols * self.channel.num_tx_ant * MODULATIONS[modulation][1]
        code = _Transparent(bits, bits, table.precision)
        return receivers.build_link(
            variant.settings, table, self.channel, modulation, code, interleave=False
        )

    def count(self, name: str, h: np.ndarray, decibels: float, frames: int) -> Counts:
        bits_per_slot = self.channel.num_tx_ant * self.links[name].detector.num_bits_per_symbol
        # The SNR is the power of all streams over that of the noise.
        ebno_db = decibels - 10 * math.log10(bits_per_slot)
        bits, llr = (part[:frames] for part in self.transmit(name, h, ebno_db))
        rates = bits_per_slot * np.mean(bit_rates(llr, bits), 1, dtype=float)
        return replace(
            count_errors(bits, llr > 0, frames),
            rate=max(float(rates.sum()), 0.0),
            squared_rate=float(rates @ rates),
            antennas=frames * h.shape[2],
        )
