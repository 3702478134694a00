"""What works per frequency: the LMMSE step, and expectation propagation around it.

Code outside ``detection/`` takes the names here, and nothing from the modules below.
"""

from sionna_qadc.detection.spectrum.beliefs import Beliefs, Known, gaussian_logits, symbol_moments
from sionna_qadc.detection.spectrum.carriers import propagate_carriers
from sionna_qadc.detection.spectrum.lmmse import least_noise, linear_logits, linearize
from sionna_qadc.detection.spectrum.multicarrier import (
    Carriers,
    Multicarrier,
    to_frequency,
    to_time,
)
from sionna_qadc.detection.spectrum.wiener import Gaussian, invert_plus_identity, normal_equations

__all__ = [
    "Beliefs",
    "Carriers",
    "Gaussian",
    "Known",
    "Multicarrier",
    "gaussian_logits",
    "invert_plus_identity",
    "least_noise",
    "linear_logits",
    "linearize",
    "normal_equations",
    "propagate_carriers",
    "symbol_moments",
    "to_frequency",
    "to_time",
]
