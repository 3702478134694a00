"""OFDM receivers with the call of ``sionna.phy.ofdm``'s detectors."""

from typing import Any, Self

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from sionna_qadc.core import layout
from sionna_qadc.core.algebra import scale, squared_magnitude
from sionna_qadc.core.checks import check_choice, check_int, check_type
from sionna_qadc.core.chunks import map_chunks
from sionna_qadc.core.execution import stage
from sionna_qadc.core.layer import register
from sionna_qadc.detection.detector import unit_energy
from sionna_qadc.detection.soft.soft_detector import SoftDetector
from sionna_qadc.detection.soft.symbols import format_output, symbol_priors
from sionna_qadc.detection.spectrum import (
    Known,
    Multicarrier,
    linear_logits,
    linearize,
    propagate,
    to_time,
)
from sionna_qadc.estimation.power import remove_adc_gain
from sionna_qadc.ofdm.grid_layout import grid_layout, load_grid, store_grid
from sionna_qadc.quantization.adc import LowResADC, quantizer_of
from sionna_qadc.quantization.quantizer import Quantizer


@register
class ResourceGridDetector(SoftDetector):
    """Takes the place of a ``sionna.phy.ofdm`` detector when an ADC precedes the demodulator.

    It undoes the demodulator's DFT to get the ADC's cells back, and detects each OFDM symbol as
    :class:`OFDMEPDetector` or :class:`OFDMBussgangDetector` does, with pilots and empty carriers
    known. One receiver detects all streams. The other arguments are those of
    :class:`QBCJRDetector`, without ``selector`` and ``engine``.

    Parameters
    ----------
    resource_grid : sionna.phy.ofdm.ResourceGrid
    estimated_from_y : bool
        True if ``h_hat`` and ``err_var`` come from a Sionna estimator that saw the quantized ``y``;
        the ADC's gain and distortion are then taken out of them. (A 1-bit ADC hides the power, so
        there the channel must have unit energy.) False if they describe the channel before the ADC.
    method : "ep" or "bussgang"
    num_iterations : int
        Of ``"ep"``.

    Input
    -----
    y : [batch, 1, num_rx_ant, num_ofdm_symbols, fft_size], complex
        The output of ``OFDMDemodulator``, unchanged.
    h_hat : [batch, 1, num_rx_ant, num_tx, num_streams_per_tx, num_ofdm_symbols,
             num_effective_subcarriers], complex
    err_var : broadcastable to ``h_hat``
    no : scalar, [batch], [batch, 1] or [batch, 1, num_rx_ant]
        The noise variance before the ADC.
    prior : the shape of either soft output, optional

    Output
    ------
    llr : [batch, num_tx, num_streams_per_tx, num_data_symbols * num_bits_per_symbol]
        Or symbol logits or hard decisions, as from :class:`QBCJRDetector`.

    Example
    -------
    >>> from sionna.phy.ofdm import OFDMDemodulator
    >>> grid, adc = ResourceGrid(2, 8, 15e3, num_guard_carriers=(1, 1)), LowResADC(2)
    >>> detector = ResourceGridDetector(adc, "qam", 2, resource_grid=grid, estimated_from_y=False)
    >>> y = OFDMDemodulator(8, 0)(adc(tf.ones([1, 1, 1, 16], tf.complex64)))
    >>> detector(y, tf.ones([1, 1, 1, 1, 1, 2, 6], tf.complex64), 0.0, 0.1).shape
    TensorShape([1, 1, 1, 24])
    """

    def __init__(
        self,
        adc: LowResADC | None,
        constellation_type: str | None = None,
        num_bits_per_symbol: int | None = None,
        *,
        resource_grid: ResourceGrid,
        estimated_from_y: bool,
        method: str = "ep",
        num_iterations: int = 6,
        **kwargs: Any,
    ) -> None:
        super().__init__(adc, constellation_type, num_bits_per_symbol, **kwargs)
        check_type("resource_grid", resource_grid, ResourceGrid)
        check_choice("estimated_from_y", estimated_from_y, (False, True))
        check_choice("method", method, ("ep", "bussgang"))
        self.resource_grid, self.estimated_from_y = resource_grid, bool(estimated_from_y)
        self.method, self.num_iterations = method, check_int("num_iterations", num_iterations)
        self._layout = grid_layout(resource_grid)

    def call(
        self,
        y: tf.Tensor,
        h_hat: tf.Tensor,
        err_var: tf.Tensor,
        no: tf.Tensor,
        prior: tf.Tensor | None = None,
    ) -> tf.Tensor:
        shape, batch = self._check_shapes(y, h_hat), layout.batch_size(y)
        err_var = layout.as_variance("err_var", err_var, self.rdtype)
        inputs = (
            tf.cast(y, self.cdtype),
            layout.align("h_hat", tf.cast(h_hat, self.cdtype), shape, batch),
            layout.align("err_var", err_var, shape, batch),
            layout.noise_variance(no, batch, shape[1], self.rdtype),
            self._flat_prior(prior, batch, shape[2:4], self._layout.data.shape[1]),
        )
        points, quantizer = self._points(), quantizer_of(self.adc, self.rdtype)
        elements = self._layout.known.size * (shape[1] * shape[2] * shape[3] + points.shape[0])
        result = map_chunks(lambda chunk: self._detect(points, quantizer, *chunk), inputs, elements)
        return tf.reshape(result, [-1, *shape[2:4], *result.shape[2:]])

    def _check_shapes(self, y: tf.Tensor, h_hat: tf.Tensor) -> list[int]:
        """The shape of ``h_hat`` after the batch."""
        grid = self.resource_grid
        layout.check_rank("y", y, 5, "[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]")
        layout.check_one_receiver("y", y)
        if list(y.shape[3:]) != [grid.num_ofdm_symbols, grid.fft_size]:
            raise ValueError(
                f"`y` must hold all {grid.num_ofdm_symbols} x {grid.fft_size} elements of "
                f"`resource_grid`, guard carriers included; got {y.shape}."
            )
        streams = [grid.num_tx, grid.num_streams_per_tx]
        shape = [
            1,
            y.shape[2],
            *streams,
            grid.num_ofdm_symbols,
            int(grid.num_effective_subcarriers),
        ]
        if list(h_hat.shape[1:]) != shape:
            raise ValueError(
                f"`h_hat` must have shape {['batch', *shape]}, without guard and DC carriers "
                f"(RemoveNulledSubcarriers); got {h_hat.shape}."
            )
        return shape

    def _detect(
        self,
        points: tf.Tensor,
        quantizer: Quantizer | None,
        y: tf.Tensor,
        h: tf.Tensor,
        err_var: tf.Tensor,
        no: tf.Tensor,
        prior: tf.Tensor | None,
    ) -> tf.Tensor:
        layout.require_finite("y", y)
        layout.require_finite("h_hat", h)
        places, num_points = self._layout, points.shape[0]
        # The demodulator's phase compensation is a circular shift in time, which harms nothing.
        samples = to_time(tf.signal.ifftshift(y[:, 0], -1))  # [B, R, symbols, F]
        shape = [-1, h.shape[2], len(places.data), *h.shape[5:]]
        err_var = tf.reshape(err_var + tf.zeros(h.shape[1:], err_var.dtype), shape)
        h = tf.reshape(h, shape)
        if self.estimated_from_y and quantizer is not None:
            h, err_var = remove_adc_gain(h, err_var, samples, no, quantizer)
        log_prior = tf.zeros([tf.shape(y)[0], shape[2], num_points, places.data.shape[1]], no.dtype)
        if prior is not None:
            log_prior = symbol_priors(prior, num_points)
        repeats = [tf.shape(y)[0], 1, 1]
        pilots = tf.constant(places.pilots, y.dtype)
        logits = _equalize(
            places.by_symbol(samples),
            places.by_symbol(places.fill_carriers(h)),
            places.by_symbol(places.fill_carriers(err_var)),
            tf.repeat(no, len(places.symbols), 0),
            places.scatter(log_prior),
            Known(tf.tile(places.known, repeats), tf.tile(pilots, repeats)),
            points,
            quantizer,
            self.num_iterations if self.method == "ep" else 0,
        )
        return format_output(places.collect(logits), log_prior, self._form)

    def arguments(self) -> dict[str, Any]:
        names = ("estimated_from_y", "method", "num_iterations")
        return super().arguments() | {name: getattr(self, name) for name in names}

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"resource_grid": store_grid(self.resource_grid)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        grid = load_grid(config["resource_grid"], config["precision"])
        return super().from_config(config | {"resource_grid": grid})


@stage
def _equalize(
    y: tf.Tensor,
    h: tf.Tensor,
    err_var: tf.Tensor,
    no: tf.Tensor,
    log_prior: tf.Tensor,
    known: Known,
    points: tf.Tensor,
    quantizer: Quantizer | None,
    iterations: int,
) -> tf.Tensor:
    """Posterior logits of OFDM symbols; no ``iterations`` means the linear receiver."""
    points, energy = unit_energy(points)
    h, known = (
        scale(h, tf.sqrt(energy)),
        Known(known.mask, scale(known.values, tf.math.rsqrt(energy))),
    )
    no = layout.floor_noise(no, tf.reduce_mean(squared_magnitude(h), [2, 3]))
    noise = no + energy * tf.reduce_mean(tf.reduce_sum(err_var, 2), 2)
    waveform = Multicarrier(h, noise[..., None], real=False)
    if iterations:
        return propagate(waveform, y, quantizer, log_prior, points, iterations, known)
    return linear_logits(waveform, linearize(waveform, y, quantizer), log_prior, points, known)
