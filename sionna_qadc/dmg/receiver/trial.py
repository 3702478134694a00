"""Finds out, by trying, which of several readings of a recording holds packets."""

from collections.abc import Callable, Sequence

from sionna_qadc.dmg.format.preamble import DATA_START
from sionna_qadc.dmg.receiver.scan import scan
from sionna_qadc.dmg.receiver.stream import Stream

_PART = 2**20  # the samples that each reading gets in its turn
_OVERLAP = 2 * DATA_START  # a preamble and a header, at two samples per chip


def first_with_packets(streams: Sequence[Stream], progress: Callable[[int], object]) -> int | None:
    """The index of the first that shows a header. They take turns, so a wrong one costs little."""
    length = streams[0].recording.length
    for first in range(0, length, _PART):
        for index, stream in enumerate(streams):
            part = stream.recording._replace(length=min(first + _PART + _OVERLAP, length))
            if next(scan(stream._replace(recording=part), position=first), None):
                return index
        progress(first + _PART)
    return None
