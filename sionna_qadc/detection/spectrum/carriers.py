"""Expectation propagation on blocks of subcarriers, on either engine."""

from typing import NamedTuple

import tensorflow as tf

from sionna_qadc.core.engine import run_twins
from sionna_qadc.core.execution import stage
from sionna_qadc.detection.spectrum.beliefs import Beliefs, Known
from sionna_qadc.detection.spectrum.expectation import infer
from sionna_qadc.detection.spectrum.multicarrier import Multicarrier, to_frequency
from sionna_qadc.detection.spectrum.wiener import Gaussian
from sionna_qadc.quantization.quantizer import Quantizer


class Carriers(NamedTuple):
    """B blocks, each ``y = Q(IDFT(response x + error) + noise)`` with a unitary DFT of size F."""

    y: tf.Tensor  # [B, R, F]: in time
    response: tf.Tensor  # [B, R, T, F]: in the order of the DFT, and zero on unused carriers
    noise: tf.Tensor  # [B, R, 1]: white and above zero
    error: tf.Tensor | None  # [B, R, F]: the variance of further noise on each carrier
    log_prior: tf.Tensor | None  # [B or 1, T, M, F]
    points: tf.Tensor  # [M], of unit mean energy
    known: Known | None  # [B or 1, T, F]
    quantizer: Quantizer | None


def propagate_carriers(
    problem: Carriers, iterations: int, real: bool = False, engine: str = "auto"
) -> Beliefs:
    """The beliefs after ``iterations``, with ``samples`` per carrier.

    ``real`` says that the points and the pilots are real.
    """
    return run_twins(engine, _tensorflow, _tensorflow, problem, real, iterations)


@stage
def _tensorflow(problem: Carriers, real: bool, iterations: int) -> Beliefs:
    y, response, noise, error, log_prior, points, known, quantizer = problem
    zeros = tf.zeros_like(response[:, 0, :, None], noise.dtype)
    log_prior = zeros + (
        tf.zeros([points.shape[0], 1], noise.dtype) if log_prior is None else log_prior
    )
    waveform = Multicarrier(response, noise, real, error)
    beliefs = infer(waveform, y, quantizer, log_prior, points, iterations, known)
    mean, variance = beliefs.samples
    return beliefs._replace(samples=Gaussian(to_frequency(mean), variance))
