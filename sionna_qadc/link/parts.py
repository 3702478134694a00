"""Checks that the parts of a link fit each other."""

import warnings

from sionna_qadc.detection.detector import Detector
from sionna_qadc.estimation.estimator import ChannelEstimator
from sionna_qadc.quantization.adc import LowResADC


def check_waveform(detector: Detector, waveform: str) -> None:
    """Refuses a detector for the other link."""
    if detector.waveform != waveform:
        other = "an OFDMLink" if detector.waveform == "ofdm" else "a SingleCarrierLink"
        raise ValueError(
            f"`detector` ({type(detector).__name__}) is for {detector.waveform} frames. Use it in "
            f"{other}."
        )


def check_adcs(
    adc: LowResADC | None, antennas: int, detector: Detector, estimator: ChannelEstimator | None
) -> None:
    """Warns of parts that expect another ADC than the link's. One that expects none is fair."""
    if adc is not None and isinstance(adc.num_bits, tuple) and len(adc.num_bits) != antennas:
        raise ValueError(
            f"`adc` has resolutions for {len(adc.num_bits)} antennas, but `channel` has "
            f"{antennas}. Give one resolution per receive antenna."
        )
    selector = getattr(detector, "selector", None)
    for name, part in (("detector", detector), ("selector", selector), ("estimator", estimator)):
        expected = getattr(part, "adc", None)
        if isinstance(expected, LowResADC) and (adc is None or not adc.matches(expected)):
            warnings.warn(
                f"The link's `adc` differs from the ADC of its {name} ({type(part).__name__}), "
                "which will misread the samples. Give both the same LowResADC, or give the "
                f"{name} adc=None to ignore the quantization.",
                stacklevel=4,
            )
