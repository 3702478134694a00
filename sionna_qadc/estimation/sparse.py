"""A sparse, quantization-aware channel estimator."""

from typing import Any

import numpy as np
import tensorflow as tf

from sionna_qadc.core.checks import check_choice, check_int
from sionna_qadc.core.engine import ENGINES, call_kernel, kernel_threads, run_twins
from sionna_qadc.core.layer import register
from sionna_qadc.estimation.estimator import ChannelEstimator, Training
from sionna_qadc.estimation.message_passing import pass_messages
from sionna_qadc.estimation.sparse_problem import sparse_problem
from sionna_qadc.kernels.estimation.problem import Problem
from sionna_qadc.quantization.adc import LowResADC


@register
class SparseChannelEstimator(ChannelEstimator):
    r"""Estimates sparse taps from the exact ADC cells, with one tap support for all antennas.

    .. math:: h_{r,t}[\ell] \sim \mathcal{CN}(0,\ e_{r,t}\, \lambda_\ell)

    Approximate message passing computes the posterior, and learns on the way each antenna pair's
    energy :math:`e_{r,t}` and how likely each tap power :math:`\lambda_\ell` is, zero included.
    Behind one threshold only the noise reveals the channel's scale, so at high SNR it stays near
    energy 1. Pilots must be about white, as :func:`random_pilots` are. With fewer than L per
    stream, at high SNR, it converges slowly and ``err_var`` is too small: raise ``num_iterations``.

    Inputs and outputs are those of :class:`ChannelEstimator`. ``h_hat`` is the posterior mean and
    ``err_var`` the posterior variance.

    Parameters
    ----------
    adc : LowResADC or None
        The ADC that produced ``y``.
    num_iterations : int
        The most; a frame stops once its estimate has settled.
    precision : "single", "double" or None
    engine : "auto", "tensorflow" or "numba"

    Example
    -------
    >>> from sionna_qadc import SparseISIChannel, random_pilots
    >>> adc, pilots = LowResADC(2), random_pilots(1, 1, 1, 200)
    >>> h = tf.reshape(tf.one_hot(7, 30, dtype=tf.complex64), [1, 1, 1, 1, 1, 1, 30])
    >>> r, _ = SparseISIChannel()(pilots, 0.5, h=h)
    >>> h_hat, err_var = SparseChannelEstimator(adc)(adc(r), pilots, 0.5)
    >>> tf.where(tf.abs(h_hat[0, 0, 0, 0, 0, 0]) > 0.2).numpy().tolist()
    [[7]]
    """

    def __init__(
        self,
        adc: LowResADC | None,
        num_iterations: int = 15,
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        super().__init__(adc, precision, **kwargs)
        self.num_iterations = check_int("num_iterations", num_iterations)
        check_choice("engine", engine, ENGINES)
        self.engine = engine

    def estimate(self, training: Training) -> tuple[tf.Tensor, tf.Tensor]:
        problem = sparse_problem(training, self.adc is not None and self.adc.auto_range)
        return run_twins(self.engine, _numba, pass_messages, problem, self.num_iterations)

    def arguments(self) -> dict[str, Any]:
        engine = {} if self.engine == "auto" else {"engine": self.engine}
        return super().arguments() | {"num_iterations": self.num_iterations} | engine


def _numba(problem: Problem, iterations: int) -> tuple[tf.Tensor, tf.Tensor]:
    from sionna_qadc.kernels.estimation import sparse  # loads Numba, which takes a moment

    def call(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return sparse.pass_messages(Problem(*arrays), iterations, kernel_threads())

    (batch, antennas, samples), (_, streams, sent) = problem.lower.shape, problem.pilots.shape
    shape = [batch, antennas, streams, samples - sent + 1]
    like = tf.TensorSpec(shape, problem.lower.dtype), tf.TensorSpec(shape, problem.no.dtype)
    return call_kernel(call, problem, like)
