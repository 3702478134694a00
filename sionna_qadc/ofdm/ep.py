"""Expectation propagation over all subcarriers of an OFDM symbol."""

from typing import Any

import tensorflow as tf

from sionna_qadc.core.checks import check_choice, check_int
from sionna_qadc.core.engine import ENGINES
from sionna_qadc.core.execution import stage
from sionna_qadc.core.layer import register
from sionna_qadc.detection.detector import Frames
from sionna_qadc.detection.spectrum import Carriers, Multicarrier, propagate_carriers
from sionna_qadc.ofdm.detector import OFDMDetector
from sionna_qadc.quantization.adc import LowResADC


@register
class OFDMEPDetector(OFDMDetector):
    """Undoes the interference between subcarriers that the ADC causes.

    It is :class:`QEPDetector` with the symbols in the frequency domain: the exact cells in time, an
    LMMSE step per subcarrier, and the constellation. Arguments, inputs and output are those of
    :class:`OFDMMMSEDetector`, and:

    Parameters
    ----------
    num_iterations : int
    engine : "auto", "tensorflow" or "numba"
        As for :class:`QBCJRDetector`.

    Example
    -------
    >>> adc = LowResADC(2)
    >>> y = adc(tf.signal.ifft(tf.reshape([2 + 0j, -2, -2, 2], [1, 1, 1, 4])))
    >>> h = tf.ones([1, 1, 1, 1, 1, 1, 1], tf.complex64)
    >>> OFDMEPDetector(adc, "pam", 1, hard_out=True)(y, h, 0.1).numpy().tolist()
    [[[[0.0, 1.0, 1.0, 0.0]]]]
    """

    def __init__(
        self,
        adc: LowResADC | None,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        *,
        num_iterations: int = 6,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(adc, constellation_type, num_bits_per_symbol, **kwargs)
        check_choice("engine", engine, ENGINES)
        self.num_iterations = check_int("num_iterations", num_iterations)
        self.engine = engine

    def logits(self, frames: Frames) -> tf.Tensor:
        real = self.constellation.constellation_type == "pam"
        return propagate_carriers(_carriers(frames), self.num_iterations, real, self.engine).logits

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"num_iterations": self.num_iterations, "engine": self.engine}


@stage
def _carriers(frames: Frames) -> Carriers:
    waveform = Multicarrier.of(frames)
    return Carriers(
        frames.y,
        waveform.response,
        waveform.noise,
        None,
        frames.log_prior,
        frames.points,
        None,
        frames.quantizer,
    )
