"""The low-resolution ADC."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sionna_qadc.core.algebra import per_rail, scale, to_rails
from sionna_qadc.core.execution import stage
from sionna_qadc.core.layer import Layer, register
from sionna_qadc.core.layout import as_variance, floor_noise
from sionna_qadc.quantization.cells import cell_log_probability
from sionna_qadc.quantization.design import design, mixed_design
from sionna_qadc.quantization.quantizer import Bussgang, Quantizer, count_below, look_up
from sionna_qadc.quantization.ranging import choose_range, find_range, peak_levels


@register
class LowResADC(Layer):
    r"""Quantizes the real and the imaginary part of each sample.

    .. math:: Q(r) = q_p \quad\text{for}\quad b_{p-1} < r \le b_p

    The gradient in the input is straight-through (one). In a threshold it is that of a smooth
    step, about a cell wide, and so biased; :meth:`log_probability` has the exact one.

    Parameters
    ----------
    num_bits : int or list of int, optional
        Bits per rail, 1 to 20. The levels are :math:`\pm 1` for 1 bit, :math:`\pm 0.375` and
        :math:`\pm 1.125` for 2, and above that uniform, with the step of least mean squared error
        for a Gaussian input of unit power. A list gives each antenna a resolution of its own.
    levels : list of float, optional
        The output values :math:`q_p`, increasing.
    thresholds : list of float, optional
        The cell boundaries :math:`b_p`, increasing; by default midway between the levels. Given
        alone, they get the cells' centroids for an input of unit power as levels.
    step : float, optional
        Another step between the uniform levels of ``num_bits``.
    trainable_thresholds : bool
        Makes the thresholds a weight of the layer.
    auto_range : bool
        Scales levels and thresholds to the RMS amplitude of the input's last axis, in steps of
        0.27 dB: for each frame and antenna, or for each vector of flat MIMO. The output is in the
        units of the input, so ``h`` and ``no`` stay as they are. Detectors and estimators that
        hold this ADC find the range again from ``y``.
    precision : "single", "double" or None
        ``None`` takes Sionna's ``config.precision``.

    Input
    -----
    r : any shape, complex or real
        For a list of ``num_bits``, the antennas are on axis 2 of Sionna's
        [batch, num_rx, num_rx_ant, num_samples], or on the last axis of a tensor with fewer axes.
    reference : the shape of ``r`` but for the last axis, optional
        With ``auto_range``, the signal that sets the range in place of ``r``.

    Output
    ------
    y : the shape and type of ``r``

    Example
    -------
    >>> LowResADC(num_bits=2)([0.1 + 2j, 0.75 - 0.2j]).numpy().tolist()
    [(0.375+1.125j), (0.375-0.375j)]
    >>> LowResADC([1, 2])([0.1, 0.1]).numpy().tolist()
    [1.0, 0.375]
    >>> [f"{y:.1e}" for y in LowResADC(1, auto_range=True)([2e-6, -1e-6]).numpy()]
    ['2.3e-06', '-2.3e-06']
    """

    def __init__(
        self,
        num_bits: int | Sequence[int] | None = None,
        *,
        levels: Sequence[float] | None = None,
        thresholds: Sequence[float] | None = None,
        step: float | None = None,
        trainable_thresholds: bool = False,
        auto_range: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        listed = isinstance(num_bits, list | tuple) or np.asarray(num_bits).ndim == 1
        build = mixed_design if listed else design
        self._levels, self._thresholds = build(num_bits, levels, thresholds, step)
        self._step, self.auto_range = step, bool(auto_range)
        self._used = np.diff(self._levels) > 0  # the thresholds that are no repeats
        tables = ("levels", self._levels, self._used)
        for name, values, used in (tables, ("thresholds", self._thresholds, self._used[..., 1:])):
            if np.any(np.diff(values.astype(self.rdtype.as_numpy_dtype))[used] <= 0):
                raise ValueError(
                    f"The ADC's `{name}` are too close to tell apart in {self.precision} "
                    'precision. Space them out, or pass precision="double".'
                )
        self._peaks = peak_levels(self._levels) if auto_range else None
        self._weight = None
        if trainable_thresholds:
            self._weight = self.add_weight(
                shape=self._thresholds.shape,
                initializer=keras.initializers.Constant(self._thresholds),
                name="thresholds",
            )

    @property
    def num_bits(self) -> int | tuple[int, ...]:
        """The bits that it takes to number the levels; for mixed resolutions, of each antenna."""
        bits = tuple(int(count).bit_length() for count in np.atleast_1d(self._used.sum(-1)))
        return bits if self._levels.ndim > 1 else bits[0]

    @property
    def levels(self) -> tf.Tensor:
        """The output values of one rail, before any ``auto_range``.

        Mixed resolutions have a row for each antenna, in which a coarse one repeats its last value.
        """
        return tf.constant(self._levels, self.rdtype)

    @property
    def thresholds(self) -> tf.Tensor:
        """The boundaries between the cells, increasing even if training has crossed two."""
        if self._weight is None:
            return tf.constant(self._thresholds, self.rdtype)
        # Through `convert_to_tensor` alone, a look-up's gradient would reach the weight as slices.
        if self._levels.ndim == 1:
            return tf.sort(tf.reshape(self._weight, [-1]))
        ordered = tf.sort(tf.where(self._used, self._weight, self.rdtype.max))
        return tf.gather(ordered, np.cumsum(self._used, 1) - 1, batch_dims=1)

    def matches(self, other: "LowResADC") -> bool:
        """Whether ``other`` now gives the same output for every input."""

        def tables(adc: LowResADC) -> list[np.ndarray]:
            with tf.init_scope():
                return [np.atleast_2d(table) for table in (adc.levels, adc.thresholds)]

        return self.auto_range == other.auto_range and all(
            a.shape[1] == b.shape[1]
            and (len(a) == len(b) or 1 in (len(a), len(b)))
            and np.allclose(a, b, 1e-6, 0)
            for a, b in zip(tables(self), tables(other), strict=True)
        )

    def call(self, r: tf.Tensor, reference: tf.Tensor | None = None) -> tf.Tensor:
        quantizer, trainable = Quantizer(self.levels, self.thresholds), self._weight is not None
        r = r if r.dtype.is_complex else tf.cast(r, self.rdtype)
        if self._levels.ndim > 1:
            quantizer = quantizer.along(r, self._antenna_axis(r))
        if not self.auto_range:
            return (_quantize if r.dtype.is_complex else _quantize_rails)(r, quantizer, trainable)
        if r.shape.rank not in (1, 2, 3, 4):
            raise ValueError(
                "With `auto_range`, the input must be time samples [batch, num_rx, num_rx_ant, "
                f"num_samples] or flat vectors [..., num_rx_ant]; got {r.shape}. For a resource "
                "grid, use ResourceGridADC(adc)."
            )
        return _quantize_in_range(r, r if reference is None else reference, quantizer, trainable)

    def _antenna_axis(self, values: tf.Tensor) -> int:
        if not values.shape.rank:
            raise ValueError("An ADC with mixed resolutions needs an axis of antennas.")
        return 2 if values.shape.rank >= 4 else -1

    def log_probability(self, y: tf.Tensor, mean: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
        """``log P(y | mean)`` for the input ``mean`` plus complex noise of variance ``no``.

        The three arguments broadcast against each other. The result has exact gradients in
        ``mean``, ``no`` and the thresholds. With mixed resolutions or ``auto_range``, ``y`` must
        have the shape in which it left the ADC.
        """
        quantizer = Quantizer(self.levels, self.thresholds)
        y, mean = (tf.cast(self.convert(v), self.cdtype) for v in (y, mean))
        no = as_variance("no", self.convert(no), self.rdtype)
        axis = self._antenna_axis(y) % y.shape.rank if y.shape.rank else 0
        if (unit := range_of(self, y, axis)) is not None:
            y, mean, no = scale(y, 1 / unit), scale(mean, 1 / unit), no / tf.square(unit)
        y, mean = tf.stop_gradient(to_rails(y, -1)), to_rails(mean, -1)
        std = tf.sqrt(0.5 * floor_noise(no[..., None], tf.square(mean)))
        lower, upper = quantizer.bounds(y, quantizer.cells(y, axis), axis)
        return tf.reduce_sum(cell_log_probability(lower, upper, mean, std), -1)

    def bussgang(self, power: tf.Tensor) -> Bussgang:
        """``(gain, distortion, offset)`` for a circular Gaussian input of the given power.

        The output is ``gain * r + offset * (1 + 1j)`` plus a term of variance ``distortion`` that
        is uncorrelated with ``r``. The offset of a symmetric ADC is zero. Mixed resolutions give
        a value for each antenna on the last axis.
        """
        quantizer = Quantizer(self.levels, self.thresholds)
        power = as_variance("power", self.convert(power), self.rdtype)
        if self._levels.ndim > 1 and list(power.shape[-1:]) in ([], [1]):
            power += tf.zeros(len(self._levels), self.rdtype)
        if not self.auto_range:
            return quantizer.bussgang(power, -1)
        gain, distortion, offset = quantizer.bussgang(tf.ones_like(power), -1)
        return Bussgang(gain, distortion * power, offset * tf.sqrt(power))

    def arguments(self) -> dict[str, Any]:
        tables: dict[str, Any] = {
            "levels": self._levels.tolist(),
            "thresholds": self._thresholds.tolist(),
        }
        if isinstance(bits := self.num_bits, tuple):
            tables = {"num_bits": list(bits), "step": self._step and float(self._step)}
        # Left out where false, so that the config of a fixed ADC is that of earlier releases.
        ranging = {"auto_range": True} if self.auto_range else {}
        return tables | {"trainable_thresholds": self._weight is not None} | ranging


def quantizer_of(adc: LowResADC | None, dtype: tf.DType) -> Quantizer | None:
    """The present levels and thresholds of ``adc``, in the caller's precision."""
    if adc is None:
        return None
    return Quantizer(tf.cast(adc.levels, dtype), tf.cast(adc.thresholds, dtype))


def range_of(adc: LowResADC | None, y: tf.Tensor, axis: int = -2) -> tf.Tensor | None:
    """[..., 1]: the range that ``adc`` chose for the last axis of ``y``; ``None`` if it is fixed.

    Divided by it, ``y`` is the output of :func:`quantizer_of`. The antennas are on ``axis``.
    """
    if adc is None or not adc.auto_range:
        return None
    dtype = y.dtype.real_dtype
    quantizer = Quantizer(tf.cast(adc.levels, dtype), tf.cast(adc.thresholds, dtype))
    return find_range(y, quantizer, tf.constant(adc._peaks, dtype), axis)


@stage
def _quantize(r: tf.Tensor, quantizer: Quantizer, trainable: bool) -> tf.Tensor:
    return per_rail(lambda rail: _quantize_rails(rail, quantizer, trainable), r)


@stage
def _quantize_in_range(
    r: tf.Tensor, reference: tf.Tensor, quantizer: Quantizer, trainable: bool
) -> tf.Tensor:
    unit = choose_range(reference)

    def quantize(rail: tf.Tensor) -> tf.Tensor:
        return unit * _quantize_rails(rail / unit, quantizer, trainable)

    return per_rail(quantize, r) if r.dtype.is_complex else quantize(r)


def _quantize_rails(rails: tf.Tensor, quantizer: Quantizer, trainable: bool) -> tf.Tensor:
    levels, thresholds = quantizer
    y = look_up(levels, count_below(thresholds, rails))
    # Infinity saturates; NaN passes, for the detector to refuse.
    surrogate = tf.where(~tf.math.is_inf(rails), rails, 0)
    if trainable:
        jumps = levels[..., 1:] - levels[..., :-1]
        distance = tf.stop_gradient(surrogate)[..., None] - thresholds
        steps = tf.sigmoid(4 * tf.math.divide_no_nan(distance, jumps))
        surrogate += tf.reduce_sum(jumps * steps, -1)
    return y + (surrogate - tf.stop_gradient(surrogate))
