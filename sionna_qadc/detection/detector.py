"""The call that all detectors on Sionna's time-domain layout share."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import tensorflow as tf

from sionna_qadc.core import layout
from sionna_qadc.core.algebra import scale, squared_magnitude
from sionna_qadc.core.chunks import map_chunks
from sionna_qadc.core.execution import stage
from sionna_qadc.detection.soft.soft_detector import SoftDetector
from sionna_qadc.detection.soft.symbols import format_output, symbol_priors
from sionna_qadc.quantization.adc import quantizer_of
from sionna_qadc.quantization.quantizer import Quantizer


class Frames(NamedTuple):
    """A chunk of checked inputs. Symbols have unit mean energy; ``h`` carries any other."""

    y: tf.Tensor  # [B, R, samples]
    h: tf.Tensor  # [B, R, T, L]
    no: tf.Tensor  # [B, R], above zero
    err_var: tf.Tensor  # [B, R, L], summed over the streams
    log_prior: tf.Tensor  # [B, T, M, N]
    points: tf.Tensor  # [M]
    quantizer: Quantizer | None


class Detector(SoftDetector):
    """The base of the detectors that take ``(y, h, no)``. A subclass gives ``logits``."""

    waveform: ClassVar[str] = "single-carrier"

    def call(
        self,
        y: tf.Tensor,
        h: tf.Tensor,
        no: tf.Tensor,
        prior: tf.Tensor | None = None,
        err_var: tf.Tensor | None = None,
    ) -> tf.Tensor:
        return self._detect(y, h, no, prior, err_var, None, lambda frames, _: self.logits(frames))

    def logits(self, frames: Frames) -> tf.Tensor:
        """Posterior logits [B, T, M, N]."""
        raise NotImplementedError

    def _frame_elements(self, samples: int, num_rx_ant: int, streams: int) -> int:
        """About the largest temporary of one frame, which sets the chunk size."""
        return samples * streams * (2 * num_rx_ant + self.constellation.num_points)

    def _num_symbols(self, y: tf.Tensor, h: tf.Tensor) -> int:
        layout.check_y(y)
        layout.check_h(h)
        layout.check_batch("h", h, layout.batch_size(y))
        samples, num_taps = y.shape[-1], h.shape[-1]
        if h.shape[2] != y.shape[2]:
            raise ValueError(
                f"`y` has {y.shape[2]} receive antennas (axis 2) and `h` has {h.shape[2]}. "
                "Pass the `h` that produced `y`."
            )
        if h.shape[5] not in (1, samples):
            raise ValueError(
                f"`h` must have 1 or {samples} time steps (axis 5), as many as `y` has samples; "
                f"got {h.shape[5]}."
            )
        if self.waveform == "ofdm":
            return samples
        if samples < num_taps:
            raise ValueError(
                f"`y` has {samples} samples, fewer than the {num_taps} taps of `h`. "
                "Pass all N + L - 1 samples of the frame."
            )
        return samples - num_taps + 1

    def _detect(
        self,
        y: tf.Tensor,
        h: tf.Tensor,
        no: tf.Tensor,
        prior: tf.Tensor | None,
        err_var: tf.Tensor | None,
        extra: tf.Tensor | None,
        logits: Callable[[Frames, tf.Tensor | None], tf.Tensor],
    ) -> tf.Tensor:
        """Checks the inputs and runs ``logits`` on chunks of them and of ``extra``."""
        num_symbols = self._num_symbols(y, h)
        batch, num_rx_ant, streams = layout.batch_size(y), y.shape[2], list(h.shape[3:5])
        no = layout.noise_variance(no, batch, num_rx_ant, self.rdtype)
        prior = self._flat_prior(prior, batch, streams, num_symbols)
        if err_var is not None:
            err_var = layout.as_variance("err_var", err_var, self.rdtype)
            err_var = layout.align("err_var", err_var, h.shape[1:], batch)
        points, quantizer = self._points(), quantizer_of(self.adc, self.rdtype)

        def run(chunk: tuple[tf.Tensor, ...]) -> tf.Tensor:
            y, h, no, prior, err_var, extra = chunk
            frames = _prepare(y, h, no, prior, err_var, points, quantizer, num_symbols)
            return _format(logits(frames, extra), self.output_type, self.hard_out)

        inputs = (tf.cast(y, self.cdtype), tf.cast(h, self.cdtype), no, prior, err_var, extra)
        elements = self._frame_elements(y.shape[-1], num_rx_ant, math.prod(streams))
        dtype = tf.int32 if self.hard_out and self.output_type == "symbol" else self.rdtype
        result = map_chunks(run, inputs, max(elements, math.prod(h.shape[1:])), dtype)
        return tf.reshape(result, [-1, *streams, *result.shape[2:]])


_format = stage(format_output)


def unit_energy(points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The points scaled to unit mean energy, and the energy that they had."""
    energy = tf.reduce_mean(squared_magnitude(points))
    return scale(points, tf.math.rsqrt(energy)), energy


@stage
def _prepare(
    y: tf.Tensor,
    h: tf.Tensor,
    no: tf.Tensor,
    prior: tf.Tensor | None,
    err_var: tf.Tensor | None,
    points: tf.Tensor,
    quantizer: Quantizer | None,
    num_symbols: int,
) -> Frames:
    layout.require_finite("y", y)
    taps, error = layout.static_taps(h)
    if err_var is not None:
        spread = tf.reduce_mean(err_var, 5) + tf.zeros([*h.shape[1:5], h.shape[6]], no.dtype)
        error += tf.reshape(spread, [-1, *error.shape[1:]])
    points, energy = unit_energy(points)
    taps = scale(taps, tf.sqrt(energy))
    no = layout.floor_noise(no, tf.reduce_sum(squared_magnitude(taps), [2, 3]))
    if prior is None:
        shape = [layout.batch_size(y), taps.shape[2], points.shape[0], num_symbols]
        log_prior = tf.zeros(shape, no.dtype)
    else:
        log_prior = symbol_priors(prior, points.shape[0])
    return Frames(y[:, 0], taps, no, energy * tf.reduce_sum(error, 2), log_prior, points, quantizer)
