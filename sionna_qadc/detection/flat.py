"""Maximum-likelihood detection of flat MIMO, with the call of ``sionna.phy.mimo``."""

import tensorflow as tf

from sionna_qadc.core import layout
from sionna_qadc.core.algebra import squared_magnitude, to_rails
from sionna_qadc.core.chunks import map_chunks
from sionna_qadc.core.execution import require, stage
from sionna_qadc.core.layer import register
from sionna_qadc.detection.soft.soft_detector import SoftDetector
from sionna_qadc.detection.soft.symbols import (
    Form,
    digit_marginals,
    format_output,
    outer_sum,
    symbol_priors,
)
from sionna_qadc.detection.taps.tap_detector import MAX_SIZE_BITS
from sionna_qadc.quantization.adc import quantizer_of
from sionna_qadc.quantization.cells import cell_log_probability, gaussian_log_density
from sionna_qadc.quantization.quantizer import Quantizer


@register
class QMLDetector(SoftDetector):
    r"""Sionna's ``MaximumLikelihoodDetector`` (``"app"``), for samples behind an ADC.

    .. math:: P(\mathbf{x} \mid \mathbf{y}) \propto P(\mathbf{x}) \prod_m
        P\big(Q(\mathbf{h}_m^T \mathbf{x} + n_m) = y_m\big)

    The arguments are those of :class:`QBCJRDetector`, without ``selector`` and ``engine``.

    Input
    -----
    y : [..., M], complex
    h : [..., M, num_streams], complex
    s : [..., M, M]
        The covariance of the noise before the ADC. It must be diagonal, since the ADC acts before
        any whitening could. The leading axes of ``h``, ``s`` and ``prior`` broadcast to ``y``'s.
    prior : the shape of the soft output, optional

    Output
    ------
    llr : [..., num_streams, num_bits_per_symbol]
        With ``output="symbol"``: log-probabilities [..., num_streams, num_points], or indices
        [..., num_streams] with ``hard_out``.

    Example
    -------
    >>> from sionna_qadc import LowResADC
    >>> adc = LowResADC(2)
    >>> h = tf.constant([[[1 + 0j, 0.5], [0.5, -1]]])
    >>> y = adc([[0.5 + 0j, 1.5]])  # bits 0, 1
    >>> QMLDetector(adc, "pam", 1, hard_out=True)(y, h, 0.1 * tf.eye(2)).numpy().tolist()
    [[[0.0], [1.0]]]
    """

    def call(
        self, y: tf.Tensor, h: tf.Tensor, s: tf.Tensor, prior: tf.Tensor | None = None
    ) -> tf.Tensor:
        if y.shape.rank < 1 or h.shape.rank < 2 or None in (y.shape[-1], h.shape[-1]):
            raise ValueError(
                f"`y` and `h` must have shapes [..., M] and [..., M, num_streams], with M and "
                f"num_streams known; got {y.shape} and {h.shape}."
            )
        antennas, streams, points = y.shape[-1], h.shape[-1], self._points()
        if (size := streams * self.num_bits_per_symbol) > MAX_SIZE_BITS:
            raise ValueError(
                f"QMLDetector would need 2^{size} hypotheses, above the limit of "
                f"2^{MAX_SIZE_BITS}. Lower `num_bits_per_symbol` or the streams of `h`."
            )
        width = self.num_bits_per_symbol if self.output_type == "bit" else points.shape[0]
        inputs = (
            tf.reshape(tf.cast(y, self.cdtype), [-1, antennas]),
            _per_use("h", tf.cast(h, self.cdtype), [antennas, streams], y),
            _per_use("s", tf.cast(s, self.cdtype), [antennas, antennas], y),
            None
            if prior is None
            else _per_use("prior", tf.cast(prior, self.rdtype), [streams, width], y),
        )
        settings = points, quantizer_of(self.adc, self.rdtype), self._form
        indices = self._form.indices
        result = map_chunks(
            lambda chunk: _enumerate(*settings, *chunk),
            inputs,
            2 * antennas * 2**size,
            tf.int32 if indices else self.rdtype,
        )
        tail = [streams] if indices else [streams, width]
        result = tf.reshape(result, tf.concat([tf.shape(y)[:-1], tail], 0))
        return tf.ensure_shape(result, [*y.shape[:-1], *tail])


def _per_use(name: str, matrices: tf.Tensor, shape: list[int], y: tf.Tensor) -> tf.Tensor:
    """``matrices`` as [uses of the channel, *shape]."""
    leading, own = list(y.shape[:-1]), list(matrices.shape[:-2])
    pairs = zip(reversed(own), reversed(leading), strict=False)
    fits = len(own) <= len(leading) and all(a in (1, b) or None in (a, b) for a, b in pairs)
    if list(matrices.shape[-2:]) != shape or not fits:
        raise ValueError(
            f"`{name}` must broadcast to {leading + shape} for `y` of shape {y.shape}; got "
            f"{matrices.shape}."
        )
    full = tf.broadcast_to(matrices, tf.concat([tf.shape(y)[:-1], shape], 0))
    return tf.reshape(full, [-1, *shape])


@stage
def _enumerate(
    points: tf.Tensor,
    quantizer: Quantizer | None,
    form: Form,
    y: tf.Tensor,
    h: tf.Tensor,
    s: tf.Tensor,
    prior: tf.Tensor | None,
) -> tf.Tensor:
    layout.require_finite("y", y)
    layout.require_finite("h", h)
    no = layout.as_variance("s", tf.math.real(tf.linalg.diag_part(s)), y.dtype.real_dtype)
    coupling = squared_magnitude(s) * (1 - tf.eye(y.shape[1], dtype=no.dtype))
    require(
        coupling <= 1e-10 * no[:, None] * no[:, :, None],
        "`s` must be diagonal: the ADC acts before any whitening. To treat correlated noise as "
        "independent, pass tf.linalg.diag(tf.linalg.diag_part(s)).",
    )
    no = layout.floor_noise(no, tf.reduce_sum(squared_magnitude(h), 2))
    std = tf.sqrt(0.5 * no)[:, None]
    columns = [column[:, None] * points[:, None] for column in tf.unstack(h, axis=2)]
    mean, rails = to_rails(outer_sum(columns), 0), to_rails(y[:, None], 0)  # [2, B, hypotheses, M]
    if quantizer is None:
        terms = gaussian_log_density(rails, mean, std)
    else:
        cells = quantizer.cells(rails, -1)
        terms = cell_log_probability(*quantizer.bounds(rails, cells, -1), mean, std)
    joint = tf.reduce_sum(terms[0] + terms[1], 2, keepdims=True)
    output, logits = form.output, None
    if prior is not None:
        logits = symbol_priors(prior if output == "bit" else prior[:, :, None], points.shape[0])
        joint += outer_sum(tf.unstack(logits, axis=1))
    result = format_output(digit_marginals(joint, points.shape[0], h.shape[2]), logits, form)
    return result if output == "bit" else result[:, :, 0]
