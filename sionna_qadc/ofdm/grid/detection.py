"""Detects the OFDM symbols of a resource grid, and refines its channel from the result."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_qadc.core.algebra import scale, squared_magnitude
from sionna_qadc.core.execution import stage
from sionna_qadc.detection.spectrum import (
    Beliefs,
    Carriers,
    Gaussian,
    Known,
    Multicarrier,
    linear_logits,
    linearize,
    propagate_carriers,
)
from sionna_qadc.ofdm.grid import fit
from sionna_qadc.ofdm.grid.layout import GridLayout
from sionna_qadc.ofdm.grid.samples import Samples, fold

TUNE = dict(refits=2, inner=4, first=3, later=2)


class Blocks(NamedTuple):
    """The OFDM symbols that are detected, each a block of :class:`Carriers`."""

    places: GridLayout
    symbols: np.ndarray  # [S]: their places in the grid

    def of(self, values: tf.Tensor) -> tf.Tensor:
        """[B * S, ..., F] from [B, ..., num_ofdm_symbols, F]."""
        last = values.shape.rank - 1
        if len(self.symbols) < values.shape[-2]:
            values = tf.gather(values, self.symbols, axis=last - 1)
        return fold(tf.transpose(values, [0, last - 1, *range(1, last - 1), last]))

    def as_grid(self, values: tf.Tensor) -> tf.Tensor:
        """[B, X, S, F] from [B * S, X, F]."""
        values = tf.reshape(values, [-1, len(self.symbols), *values.shape[1:]])
        return tf.transpose(values, [0, 2, 1, 3])


def pose(
    blocks: Blocks,
    samples: Samples,
    foreign: np.ndarray,
    points: tf.Tensor,
    pilot_gain: tf.Tensor,
    log_prior: tf.Tensor | None,
) -> Carriers:
    """The problem, as yet without a channel. ``foreign`` [num_rx, T] marks other cells' streams."""
    places, y = blocks.places, blocks.of(samples.y)
    repeats = [tf.shape(samples.y)[0] // len(foreign), 1, 1]

    def spread(values: np.ndarray, dtype: tf.DType, fill: Any = 0) -> tf.Tensor:
        values = tf.constant(np.broadcast_to(values, (len(foreign), *places.known.shape)), dtype)
        return tf.tile(blocks.of(places.to_bins(values, fill)), repeats)

    unknown = foreign[..., None, None] & ~places.known
    known = Known(
        spread(places.known | unknown, tf.bool, True),
        scale(spread(places.pilots, y.dtype), pilot_gain),
    )
    if unknown.any():  # their modulation is not ours to know
        known = known._replace(variance=spread(unknown, samples.no.dtype))
    noise = tf.repeat(samples.no, len(blocks.symbols), 0)[..., None]
    return Carriers(y, None, noise, None, log_prior, points, known, samples.quantizer)


def with_channel(blocks: Blocks, problem: Carriers, h: Gaussian) -> Carriers:
    """Adds the channel [B, R, T, num_ofdm_symbols, K]; its error is noise on each carrier."""
    assert problem.known is not None
    mask, pilots, variance = problem.known
    energy = tf.where(mask, squared_magnitude(pilots) + (0 if variance is None else variance), 1)
    used = np.isin(np.arange(blocks.places.carriers), blocks.places.effective)
    response = scale(h.mean, tf.constant(used, energy.dtype))
    response, error = (blocks.of(blocks.places.to_bins(part)) for part in (response, h.variance))
    return problem._replace(response=response, error=tf.reduce_sum(error * energy[:, None], 2))


@stage
def equalize(problem: Carriers) -> tf.Tensor:
    """The logits of the linear receiver."""
    waveform = Multicarrier(problem.response, problem.noise, False, problem.error)
    log_prior = problem.log_prior
    if log_prior is None:
        log_prior = tf.zeros_like(problem.response[:, 0, :, None], problem.noise.dtype)
        log_prior += tf.zeros([problem.points.shape[0], 1], log_prior.dtype)
    samples = linearize(waveform, problem.y, problem.quantizer)
    return linear_logits(waveform, samples, log_prior, problem.points, problem.known)


def refine(
    blocks: Blocks,
    model: fit.Model,
    problem: Carriers,
    h: Gaussian,
    power: tf.Tensor,
    most: tf.Tensor,
    engine: str,
) -> Gaussian:
    """Fits the channel to pilots and soft data in turns. ``power`` [B, R] is the ADC's input."""
    # Each antenna is scaled to unit power, so that all can share the spectra.
    unit = tf.stop_gradient(tf.sqrt(power))[..., None, None]
    apart, h = h, _scaled(h, 1 / unit[..., None])
    prior = fit.first_spectra(model, tf.reduce_mean(squared_magnitude(h.mean), [1, 3, 4]))
    for turn in range(TUNE["refits"]):
        beliefs = propagate_carriers(
            with_channel(blocks, problem, apart), TUNE["inner"], False, engine
        )
        z, x = _on_grid(blocks, problem, beliefs)
        z = _scaled(z, 1 / unit)
        evidence = fit.gather_evidence(
            model, z, x.mean, h, fit.FITTED if turn else fit.GIVEN, fit.doubt(z, x, h)
        )
        for _ in range(TUNE["later"] if turn else TUNE["first"]):
            posterior = fit.solve(model, evidence, prior)
            prior = fit.learn(prior, posterior)
        h = fit.capped(fit.channel_of(model, posterior, blocks.places.carriers), most)
        apart = h._replace(mean=fit.leave_out(z, x.mean, h, evidence.noise))
        apart = _scaled(apart, unit[..., None])
    TUNE["h"] = _scaled(h, unit[..., None])
    return apart


def _scaled(values: Gaussian, factor: tf.Tensor) -> Gaussian:
    return Gaussian(scale(values.mean, factor), values.variance * tf.square(factor))


def _on_grid(blocks: Blocks, problem: Carriers, beliefs: Beliefs) -> tuple[Gaussian, Gaussian]:
    """The samples [B, R, S, K] and the symbols [B, T, S, K]."""

    def arrange(values: tf.Tensor) -> tf.Tensor:
        return blocks.as_grid(blocks.places.from_bins(values))

    z = Gaussian(arrange(beliefs.samples.mean), blocks.as_grid(beliefs.samples.variance))
    return z, Gaussian(*map(arrange, beliefs.symbols))
