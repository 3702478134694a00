"""One packet, from its CEF through its header to its payload."""

import numpy as np

from sionna_qadc.dmg.format.fields import (
    HEADER_BITS,
    SEED_BITS,
    WHOLE_BLOCKS,
    header_field,
    payload_field,
    scrambler,
)
from sionna_qadc.dmg.format.header import CODEWORD, Header, number
from sionna_qadc.dmg.format.preamble import (
    BLOCK,
    DATA_START,
    GUARD,
    HEADER_START,
    PERIOD,
    PREAMBLE,
    SYMBOLS,
    rotated,
)
from sionna_qadc.dmg.receiver.carrier import Carrier
from sionna_qadc.dmg.receiver.decoder import Decoder
from sionna_qadc.dmg.receiver.equalizer import Equalizer
from sionna_qadc.dmg.receiver.front_end import FrontEnd
from sionna_qadc.dmg.receiver.response import Response
from sionna_qadc.dmg.receiver.samples import Samples
from sionna_qadc.dmg.receiver.search import Preamble
from sionna_qadc.dmg.receiver.stream import Stream
from sionna_qadc.dmg.receiver.symbols import Symbols
from sionna_qadc.dmg.receiver.windows import CORE, MARGIN

_FIRST = HEADER_START - CORE  # the chip at which the first span starts
_OVERLAP = 2 * WHOLE_BLOCKS  # blocks that are whole windows and whole codewords
_SPAN = 16 * _OVERLAP  # the most blocks that are decoded at once, which bounds the memory
_ECHO = 32  # the chips after a packet's end that still count as its own
_MOST_ROUNDS = 10
_PROGRESS = 0.95  # a round must leave less than this share of the doubt, or the next is the last


class Reception:
    """With ``linear``, the conventional receiver: it ignores the ADC, learns from the CEF and the
    guards alone, and equalizes and decodes once.
    """

    def __init__(self, stream: Stream, preamble: Preamble, linear: bool) -> None:
        self._factor, self._linear = stream.samples_per_chip, linear
        self._start, self._chip = preamble.start, _FIRST
        self._stream = stream.held(self._sample(_FIRST), self._sample(HEADER_START))
        self._response = Response(stream.recording.antennas, self._factor)
        self._front_end = FrontEnd(stream.recording.antennas)
        self._carrier = Carrier(np.zeros(1), preamble.turn)
        self._lead = rotated(PREAMBLE[_FIRST - MARGIN :])
        self._exact = stream.converter is not None and not linear

    @property
    def turn(self) -> float:
        """Of the carrier, in radians per chip."""
        return self._carrier.turn

    @property
    def snr(self) -> float:
        """Per chip, as the mean over the antennas."""
        whitened = (self._response.filters.gains / self._front_end.colour).sum(2).mean((1, 2))
        return float(np.mean(whitened / self._front_end.noise.ravel())) + 1e-12

    def _sample(self, chip: int) -> int:
        return self._start + chip * self._factor

    def _open(self, chip: int, symbols: Symbols, end: int) -> None:
        """Moves on to the span that starts at ``chip``, and whose chips stop at ``end``."""
        response = self._response
        delay = response.delay + response.drift * (chip - self._chip)
        response.retime(delay - (slip := round(delay)), response.drift, symbols.windows)
        self._start += slip * self._factor
        self._carrier = self._carrier.moved(chip - self._chip, symbols.windows)
        self._chip = chip
        first, last = self._sample(chip), self._sample(end + _ECHO)
        samples = Samples.read(self._stream, first, symbols.windows, last, self._exact)
        self._equalizer = Equalizer(samples, symbols, response, self._front_end, self._carrier)

    def header(self) -> Header | None:
        """The header, if it passes its checks."""
        # The CEF has no side lobes if it goes on as it began.
        cyclic = np.append(self._lead, self._lead[MARGIN:][:PERIOD])
        self._open(_FIRST, Symbols(cyclic, 0, 1, windows=1), HEADER_START)
        self._equalizer.sound()

        symbols, decoder = Symbols(self._lead, 2, 1, windows=2), Decoder(header_field(0))
        self._open(_FIRST, symbols, DATA_START)
        self._decode(decoder, slice(None))
        bits = decoder.bits()
        bits[SEED_BITS:] ^= scrambler(number(bits[:SEED_BITS]), HEADER_BITS - SEED_BITS)
        header = Header.from_bits(bits) if decoder.passed.all() else None
        if header is not None:
            symbols.expect(decoder.prior())
            self._lead = symbols.chips()[:-MARGIN]
        return header

    def payload(self, header: Header) -> tuple[bytes, int]:
        """The payload, and how many of its codewords failed. What is not recorded reads as 0."""
        psdu, failed, left = [], header.codewords, np.zeros(0, bool)
        for first in range(0, header.blocks, _SPAN):
            if self._sample(DATA_START + first * BLOCK) >= self._stream.recording.length:
                break
            bits, passed = self._blocks(header, first, min(first + _SPAN, header.blocks))
            bits, failed = np.append(left, bits), failed - passed
            whole = bits.size - bits.size % 8
            psdu.append(np.packbits(bits[:whole], bitorder="little").tobytes())
            left = bits[whole:]
        return b"".join(psdu).ljust(header.length, b"\0"), failed

    def _blocks(self, header: Header, first: int, last: int) -> tuple[np.ndarray, int]:
        """Their bits, and how many of their codewords pass. Neighbours are decoded with them."""
        early = _OVERLAP if first else 0
        field = payload_field(header, first - early, last + _OVERLAP)
        lead = np.zeros(MARGIN, np.complex64) if first else self._lead
        chip = DATA_START + (first - early) * BLOCK
        windows = (lead.size - MARGIN + field.blocks * BLOCK) // CORE + 1
        symbols = Symbols(lead, field.blocks, field.bits_per_symbol, windows)
        self._open(chip - lead.size + MARGIN, symbols, chip + field.blocks * BLOCK + GUARD.size)

        per_block, decoder = SYMBOLS * field.bits_per_symbol, Decoder(field)
        own = slice(*(blocks * per_block // CODEWORD for blocks in (early, early + last - first)))
        self._decode(decoder, own, learn=last < header.blocks)
        return decoder.bits(own), int(decoder.passed[own].sum())

    def _decode(self, decoder: Decoder, own: slice, learn: bool = False) -> None:
        """Rounds of detection and decoding, until the codewords pass or nothing improves.

        With ``learn`` the model is refined even if they pass at once, for the span that follows.
        """
        equalizer, symbols = self._equalizer, self._equalizer.symbols
        equalizer.equalize()
        decoder.decode(self._llr())
        least, stalled = decoder.doubt(own), 0
        for count in range(0 if self._linear else _MOST_ROUNDS):
            if (done := decoder.passed[own].all() or stalled == 2) and not learn:
                return
            symbols.expect(decoder.prior())
            if done or count:  # the first round often does without
                equalizer.iterate(learn=True)
            if done:
                return
            for _ in range(2):
                equalizer.iterate()
            decoder.decode(self._llr())
            doubt = decoder.doubt(own)
            least, stalled = (
                min(least, doubt),
                0 if doubt < _PROGRESS * least else stalled + bool(count),
            )

    def _llr(self) -> np.ndarray:
        """Those of the sent bits, and zero for blocks past the recording's end."""
        symbols = self._equalizer.symbols
        llr = symbols.llr().reshape(symbols.blocks, SYMBOLS, -1)
        chips = self._chip + symbols.guards[:-1, None] + GUARD.size + np.arange(SYMBOLS)
        llr[self._start + chips * self._factor >= self._stream.recording.length] = 0
        return llr
