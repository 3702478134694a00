"""The quantized BCJR detector (Algorithm 2 of the paper)."""

import tensorflow as tf

from sionna_qadc.core.algebra import pad_to
from sionna_qadc.core.layer import register
from sionna_qadc.detection.qbp import belief_propagation
from sionna_qadc.detection.selection import Rule
from sionna_qadc.detection.taps.domain import Domain
from sionna_qadc.detection.taps.engines import Algorithm
from sionna_qadc.detection.taps.likelihood import log_likelihood
from sionna_qadc.detection.taps.sparse_model import SparseModel
from sionna_qadc.detection.taps.tap_detector import TapDetector
from sionna_qadc.kernels.taps.limits import LIMITS


@register
class QBCJRDetector(TapDetector):
    r"""The forward-backward algorithm over the dominant taps, with the ADC's exact cells.

    .. math::
        P(\mathbf{x}[n] = \mathbf{x}_k, \mathbf{Y}) = \sum_{(s', s):\ \mathbf{x}[n] = \mathbf{x}_k}
        \alpha_{n-1}(s')\, \gamma_n(s', s)\, \beta_n(s)

    Weak taps count as Gaussian noise; with ``selector="all"`` the result is the exact posterior.
    The cost is exponential in the span from the first dominant delay to the last.

    Parameters
    ----------
    adc : LowResADC or None
        The ADC that produced ``y``. ``None`` gives the classical BCJR on unquantized samples.
    constellation_type : "qam", "pam" or None
        BPSK is ``("pam", 1)``.
    num_bits_per_symbol : int or None
    selector : DominantTapSelector, "all" or None
        ``None`` is Algorithm 1 with threshold 0.1, capped at 2^12 branches (Q-BP: 2^10
        hypotheses) but at least one tap; without an ADC it takes every tap that fits the cap.
        A request above 2^20 is refused.
    engine : "auto", "tensorflow" or "numba"
        ``"auto"`` is Numba on a CPU, and TensorFlow on a GPU and under XLA. Gradients always come
        from TensorFlow.
    constellation : sionna.phy.mapping.Constellation, optional
        Any constellation, in place of its type and size.
    output : "bit" or "symbol"
        LLRs, :math:`\log P(1)/P(0)`, or the log-probability of each point. Both include the prior.
    hard_out : bool
        Bits or symbol indices instead.
    extrinsic : bool
        Leaves each bit's or symbol's own ``prior`` out of its output.
    precision : "single", "double" or None

    Input
    -----
    y : [batch, 1, num_rx_ant, N + L - 1], complex
    h : [batch or 1, 1, num_rx_ant, num_tx, num_tx_ant, 1 or N + L - 1, L], complex
        Taps that vary in time are used through their mean; their variance counts as noise.
    no : scalar, [batch], [batch, 1] or [batch, 1, num_rx_ant]
        The variance of the complex noise before the ADC.
    prior : the shape of either soft output, optional
        LLRs of the bits, or logits of the symbols.
    err_var : broadcastable to ``h``, optional
        The error variance of each coefficient of ``h``, which counts as noise.
    taps : [batch or 1, L], bool, optional
        The dominant taps, in place of the selector's choice and within its caps.

    Output
    ------
    llr : [batch, num_tx, num_tx_ant, N * num_bits_per_symbol]
        With ``output="symbol"``: [batch, num_tx, num_tx_ant, N, num_points], or indices
        [batch, num_tx, num_tx_ant, N] with ``hard_out``.

    Example
    -------
    >>> from sionna_qadc import LowResADC
    >>> adc = LowResADC(2)
    >>> h = tf.reshape([1 + 0j, 0.5], [1, 1, 1, 1, 1, 1, 2])
    >>> r = tf.reshape([1 + 0j, -0.5, -1.5, -0.5], [1, 1, 1, 4])  # bits 0, 1, 1
    >>> QBCJRDetector(adc, "pam", 1, hard_out=True)(adc(r), h, 0.1).numpy().tolist()
    [[[[0.0, 1.0, 1.0]]]]
    """

    _default_size_bits = 12
    _size_argument = "max_span"
    _size_unit = "trellis branches"

    def _algorithm(self, rule: Rule) -> Algorithm:
        span = rule.max_span
        if span == 1:
            return belief_propagation(1, 1)
        return Algorithm(_branch_metrics, _forward_backward, "forward_backward", span, span)


def _branch_metrics(model: SparseModel, span: int, tables: bool) -> tf.Tensor:
    """[N + span - 1, B, K^span], starting at each frame's first dominant delay."""
    samples, num_symbols = model.y.shape[-1], model.log_prior.shape[-1]
    first = model.delays[:, :1]
    position = tf.one_hot(model.delays - first, span, dtype=model.means.dtype)  # [B, D, span]
    window = model._replace(
        means=tf.reduce_sum(position[..., None, None] * model.means[:, :, None], 1),
        delays=first + tf.range(span),
    )
    metrics = log_likelihood(window, tables)
    time = tf.transpose(first + tf.range(num_symbols + span - 1))  # [steps, B]
    rows = tf.minimum(time, samples - 1) + samples * tf.range(tf.shape(first)[0])
    metrics = tf.gather(tf.reshape(metrics, [-1, metrics.shape[-1]]), rows)
    return tf.where(time[..., None] < samples, metrics, 0)


def _forward_backward(
    model: SparseModel, metrics: tf.Tensor, span: int, domain: Domain
) -> tuple[tf.Tensor, tf.Tensor]:
    """A branch is (new symbol, old state) and also (new state, oldest symbol): two reshapes.

    Symbols outside the frame are free and have no effect, so both ends start flat.
    """
    _, num_vectors, num_symbols = model.log_prior.shape
    states, steps = num_vectors ** (span - 1), metrics.shape[0]
    gamma = tf.reshape(domain.from_log(metrics, 2), [steps, -1, num_vectors, states])
    prior = domain.from_log(pad_to(model.log_prior, steps), 1)
    prior = tf.transpose(prior, [2, 0, 1])[..., None]  # [steps, B, K, 1]
    flat = tf.zeros_like(gamma[0, :, 0]) + domain.one

    def forward(alpha: tf.Tensor, step: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        weights = domain.times(step[1], alpha[:, None])
        a, b = (tf.reshape(values, [-1, states, num_vectors]) for values in (step[0], weights))
        return domain.rescale(domain.dot(a, b, 2), 1)

    alphas = tf.concat([flat[None], tf.scan(forward, (gamma, prior), flat)[: steps - 1]], 0)

    def backward(
        carried: tuple[tf.Tensor, tf.Tensor], step: tuple[tf.Tensor, tf.Tensor, tf.Tensor]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        beta, (gamma, prior, alpha) = carried[0], step
        ahead = tf.reshape(tf.tile(beta[..., None], [1, 1, num_vectors]), [-1, num_vectors, states])
        branches = domain.times(gamma, ahead)
        extrinsic = domain.total(domain.times(branches, alpha[:, None]), 2)
        return domain.rescale(domain.dot(branches, prior, 1), 1), extrinsic

    start = (flat, prior[0, :, :, 0])
    _, extrinsic = tf.scan(backward, (gamma, prior, alphas), start, reverse=True)
    agreement = tf.reduce_min(tf.reduce_sum(extrinsic * prior[..., 0], 2), 0)
    logits = tf.transpose(domain.to_log(extrinsic[:num_symbols]), [1, 2, 0]) + model.log_prior
    return logits, agreement > LIMITS[metrics.dtype.size].least_agreement
