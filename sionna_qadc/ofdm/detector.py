"""The base of the detectors of one OFDM symbol."""

from typing import ClassVar

from sionna_qadc.detection.detector import Detector


class OFDMDetector(Detector):
    """The base of the detectors whose ``y`` is one OFDM symbol; see :class:`OFDMMMSEDetector`."""

    waveform: ClassVar[str] = "ofdm"
