"""Expectation propagation on blocks of subcarriers, on either engine."""

import tensorflow as tf

from sionna_qadc.core.engine import run_twins
from sionna_qadc.core.execution import stage
from sionna_qadc.detection.spectrum.beliefs import Beliefs
from sionna_qadc.detection.spectrum.expectation import infer
from sionna_qadc.detection.spectrum.kernel import multicarrier_beliefs
from sionna_qadc.detection.spectrum.multicarrier import Carriers, Multicarrier, to_frequency
from sionna_qadc.detection.spectrum.wiener import Gaussian


def propagate_carriers(
    problem: Carriers, iterations: int, real: bool = False, engine: str = "auto"
) -> Beliefs:
    """The beliefs after ``iterations``, with ``samples`` per carrier.

    ``real`` says that the points and the pilots are real.
    """
    return run_twins(engine, multicarrier_beliefs, _tensorflow, problem, real, iterations)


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
