"""Goes through a recording and yields its packets."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sionna_qadc.dmg.format.header import Header
from sionna_qadc.dmg.format.preamble import (
    BLOCK,
    CEF_START,
    CHIP_RATE,
    DATA_START,
    GUARD,
    HEADER_START,
)
from sionna_qadc.dmg.receiver.reception import Reception
from sionna_qadc.dmg.receiver.search import Preamble, next_preamble
from sionna_qadc.dmg.receiver.stream import Stream

RECEIVERS = ("qep", "linear")
_SHORT, _LONG = 16, 256  # the periods searched at a time: few where packets follow each other
_LEAST = HEADER_START - CEF_START + BLOCK  # the chips in which a header could still be found


class Packet(NamedTuple):
    """A packet whose header passed its CRC; ``decode_packets`` describes the fields."""

    start: int
    mcs: int
    length: int
    psdu: bytes
    failed_codewords: int
    carrier_offset: float
    snr_db: float
    status: str
    header: Header


def scan(
    stream: Stream,
    receiver: str = "qep",
    progress: Callable[[int], object] = lambda _: None,
    position: int = 0,
) -> Iterator[Packet]:
    """The packets from the sample ``position`` on. ``progress`` is told how far it has come."""
    periods, factor = _SHORT, stream.samples_per_chip
    while stream.recording.length - position > _LEAST * factor:
        preamble, position = next_preamble(stream, position, periods)
        periods = _SHORT if preamble else min(4 * periods, _LONG)
        if preamble and (packet := _receive(stream, preamble, receiver)):
            yield packet
            # A packet that failed may have been broken off for another.
            chips = packet.header.chips - 2 * GUARD.size if packet.status == "ok" else DATA_START
            position = max(position, packet.start + chips * factor)
        progress(position)


def _receive(stream: Stream, preamble: Preamble, receiver: str) -> Packet | None:
    reception = Reception(stream, preamble, linear=receiver == "linear")
    if (header := reception.header()) is None:
        return None
    if header.unsupported:
        psdu, failed, status = b"", 1, f"unsupported: {header.unsupported}"
    else:
        psdu, failed = reception.payload(header)
        end = preamble.start + (header.chips - GUARD.size) * stream.samples_per_chip
        status = "ok" if not failed else "cut off" if end > stream.recording.length else "errors"
    offset, snr_db = reception.turn * CHIP_RATE / (2 * math.pi), 10 * math.log10(reception.snr)
    return Packet(
        preamble.start, header.mcs, header.length, psdu, failed, offset, snr_db, status, header
    )
