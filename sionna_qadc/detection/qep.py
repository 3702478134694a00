"""The quantized expectation-propagation detector."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_qadc.core.algebra import squared_magnitude, to_rails
from sionna_qadc.core.checks import check_choice, check_int
from sionna_qadc.core.engine import ENGINES, call_kernel, kernel_threads, run_twins
from sionna_qadc.core.execution import stage
from sionna_qadc.core.layer import register
from sionna_qadc.detection.detector import Detector, Frames
from sionna_qadc.detection.spectrum.expectation import noise_floor, propagate
from sionna_qadc.detection.spectrum.waveform import SingleCarrier, circle_size
from sionna_qadc.quantization.adc import LowResADC


@register
class QEPDetector(Detector):
    r"""Expectation propagation over all taps, with the ADC's exact cells.

    Three steps exchange Gaussian messages: the cells, the constellation, and between them an LMMSE
    filter solved for each frequency,

    .. math:: \mathbf{C}[f] = (\mathbf{H}[f]^H \mathbf{V}_z^{-1} \mathbf{H}[f]
        + \mathbf{V}_x^{-1})^{-1}.

    An iteration costs :math:`O((N + L) \log (N + L))`, however many taps are not zero. The noise
    is taken to be at least a tenth of the ADC's distortion, which keeps the LLRs calibrated at high
    SNR. PAM is treated as real. Arguments, inputs and output are those of :class:`QBCJRDetector`,
    without ``selector`` and ``taps``, and:

    Parameters
    ----------
    num_iterations : int

    Example
    -------
    >>> adc = LowResADC(2)
    >>> h = tf.reshape([1 + 0j, 0.5], [1, 1, 1, 1, 1, 1, 2])
    >>> r = tf.reshape([1 + 0j, -0.5, -1.5, -0.5], [1, 1, 1, 4])  # bits 0, 1, 1
    >>> QEPDetector(adc, "pam", 1, hard_out=True)(adc(r), h, 0.1).numpy().tolist()
    [[[[0.0, 1.0, 1.0]]]]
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

    def _frame_elements(self, samples: int, num_rx_ant: int, streams: int) -> int:
        return samples * streams * (2 * num_rx_ant + streams + self.constellation.num_points)

    def logits(self, frames: Frames) -> tf.Tensor:
        settings = self.constellation.constellation_type == "pam", self.num_iterations
        return run_twins(self.engine, _numba, _tensorflow, frames, *settings)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"num_iterations": self.num_iterations, "engine": self.engine}


@stage
def _tensorflow(frames: Frames, real: bool, iterations: int) -> tf.Tensor:
    waveform = SingleCarrier(frames, real)
    return propagate(
        waveform, frames.y, frames.quantizer, frames.log_prior, frames.points, iterations
    )


@stage
def _problem(frames: Frames) -> list[tf.Tensor]:
    """The fields of the kernel's ``Problem``."""
    rails, quantizer = to_rails(frames.y, -1), frames.quantizer
    bounds = quantizer.bounds(rails, quantizer.cells(rails)) if quantizer else (rails, rails[:0])
    power = tf.reduce_sum(squared_magnitude(frames.h), [2, 3])
    floor = noise_floor(power, frames.no + tf.reduce_sum(frames.err_var, 2), quantizer)
    noise = tf.stack([frames.no, floor], -1)
    points = to_rails(frames.points, -1)
    return [to_rails(frames.h, -1), *bounds, noise, frames.err_var, frames.log_prior, points]


def _numba(frames: Frames, real: bool, iterations: int) -> tf.Tensor:
    from sionna_qadc.kernels.ep import detect as ep  # loads Numba, which takes a moment

    size = circle_size(frames.y.shape[-1])

    def call(*arrays: np.ndarray) -> np.ndarray:
        return ep.propagate(ep.Problem(*arrays), size, iterations, real, kernel_threads())

    return call_kernel(call, _problem(frames), frames.log_prior)
