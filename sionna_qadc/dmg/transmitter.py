"""The transmitter of 802.11ad single-carrier packets."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_qadc.core.checks import check_int
from sionna_qadc.core.execution import require
from sionna_qadc.core.layer import Layer, register
from sionna_qadc.dmg.format.fields import Field, header_field, payload_field, points
from sionna_qadc.dmg.format.header import MAX_LENGTH, SCHEMES, Header
from sionna_qadc.dmg.format.preamble import BLOCK, GUARD, PREAMBLE, SYMBOLS, quarter_turns
from sionna_qadc.fec.ieee80211ad import IEEE80211adCode


@register
class DMGTransmitter(Layer):
    r"""Turns a payload into an IEEE 802.11ad (DMG) single-carrier packet, one sample per chip.

    .. math:: x[n] = j^n\, (\text{STF}, \text{CEF}, \text{header}, \text{data})[n]

    The chips have unit mean power, and their rate is 1.76 GHz. The attribute ``num_chips`` is the
    packet's length: 4,416 and 512 for each block of data.

    Parameters
    ----------
    mcs : int
        1 to 5 are :math:`\pi/2`-BPSK, 6 to 9 :math:`\pi/2`-QPSK and 10 to 12 :math:`\pi/2`-16-QAM.
    length : int
        The bytes of the payload, 1 to 262,143.
    scrambler_seed : int
        1 to 127.
    precision : "single", "double" or None

    Input
    -----
    bits : [batch, 8 * length]
        Each byte with its least significant bit first, as ``np.unpackbits(psdu,
        bitorder="little")`` gives them.

    Output
    ------
    x : [batch, 1, 1, num_chips], complex

    Example
    -------
    >>> DMGTransmitter(mcs=9, length=101)(tf.zeros([2, 808])).shape
    TensorShape([2, 1, 1, 5440])
    """

    def __init__(
        self,
        mcs: int = 2,
        length: int = 1000,
        scrambler_seed: int = 93,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        self.mcs = check_int("mcs", mcs, 1, len(SCHEMES))
        self.length = check_int("length", length, 1, MAX_LENGTH)
        self.scrambler_seed = check_int("scrambler_seed", scrambler_seed, 1, 127)
        self.header = Header(self.scrambler_seed, self.mcs, self.length)
        self.num_chips = self.header.chips
        rates = header_field(0).rate, SCHEMES[self.mcs].rate
        self._codes = {rate: IEEE80211adCode(rate, precision=self.precision) for rate in rates}

    def call(self, bits: tf.Tensor) -> tf.Tensor:
        if not tf.is_tensor(bits) or bits.shape.rank != 2 or bits.shape[1] != 8 * self.length:
            raise ValueError(
                f"`bits` must have shape [batch, {8 * self.length}], 8 for each of the "
                f"{self.length} bytes of `length`; got {getattr(bits, 'shape', type(bits))}."
            )
        bits = tf.cast(bits, self.rdtype)
        require(
            (bits == 0) | (bits == 1),
            '`bits` must be zeros and ones. Unpack bytes with np.unpackbits(bitorder="little").',
        )
        said = tf.constant(self.header.bits()[None], self.rdtype)
        parts = [
            tf.constant(PREAMBLE[None], self.cdtype),
            self._blocks(header_field(self.scrambler_seed), said),
            self._blocks(payload_field(self.header), bits),
            tf.constant(GUARD[None], self.cdtype),
        ]
        batch = tf.shape(bits)[0]
        chips = tf.concat([tf.broadcast_to(part, [batch, part.shape[1]]) for part in parts], 1)
        chips *= tf.constant(quarter_turns(self.num_chips), self.cdtype)
        return tf.ensure_shape(chips[:, None, None], [bits.shape[0], 1, 1, self.num_chips])

    def _blocks(self, field: Field, bits: tf.Tensor) -> tf.Tensor:
        """[B, chips], before the rotation."""
        place = np.cumsum(field.carried).reshape(field.carried.shape) - 1
        messages = _pick(bits, np.where(field.carried, place, bits.shape[1]), field.scrambling)
        codewords = self._codes[field.rate](messages)
        joined = tf.reshape(codewords, [-1, codewords.shape[1:].num_elements()])
        shape = field.blocks, SYMBOLS, field.bits_per_symbol
        sent = _pick(joined, field.source.reshape(shape), field.flips.reshape(shape))
        numbers = tf.reduce_sum(sent * 2.0 ** np.arange(field.bits_per_symbol)[::-1], -1)
        table = tf.constant(points(field.bits_per_symbol), self.cdtype)
        symbols = tf.gather(table, tf.cast(numbers, tf.int32))
        guard = tf.constant(np.pad(GUARD, (0, SYMBOLS)), self.cdtype)
        blocks = tf.pad(symbols, [[0, 0], [0, 0], [GUARD.size, 0]]) + guard
        return tf.reshape(blocks, [-1, field.blocks * BLOCK])

    def arguments(self) -> dict[str, Any]:
        return {"mcs": self.mcs, "length": self.length, "scrambler_seed": self.scrambler_seed}


def _pick(bits: tf.Tensor, source: np.ndarray, flips: np.ndarray) -> tf.Tensor:
    """``bits[:, source]`` XOR ``flips``, with a zero just past the bits."""
    picked = tf.gather(tf.pad(bits, [[0, 0], [0, 1]]), source.astype(np.int32), axis=1)
    return tf.where(flips, 1 - picked, picked)
