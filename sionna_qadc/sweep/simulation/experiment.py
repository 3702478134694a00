"""Simulates the batches of an experiment file."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config

from sionna_qadc.detection.selection import DominantTapSelector
from sionna_qadc.sweep.counts import Counts, Record, Task, count_errors
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.measured import MeasuredFile
from sionna_qadc.sweep.experiment.schema.experiment import ErrorRates, batch_excess
from sionna_qadc.sweep.experiment.schema.receiver import Variant
from sionna_qadc.sweep.simulation import complexity, receivers, seeds
from sionna_qadc.sweep.simulation.blame import blame, tracing_is_intended
from sionna_qadc.sweep.simulation.channels import build_channel
from sionna_qadc.sweep.simulation.draws import Draws, Test


def _graph(function: Callable[..., Any], channel: Any) -> Callable[[np.ndarray, float], Any]:
    """``function(h, ebno_db)`` in graph mode: traced once, and giving NumPy arrays."""
    traced = tf.function(function, autograph=False)

    def call(h: np.ndarray, ebno_db: float) -> Any:
        with tracing_is_intended():
            result = traced(tf.constant(h), tf.constant(ebno_db, channel.rdtype))
        return tf.nest.map_structure(lambda tensor: tensor.numpy(), result)

    return call


def _tap_counter(selector: DominantTapSelector, link: Any, channel: Any) -> Test:
    def count(h: tf.Tensor, ebno_db: tf.Tensor) -> tf.Tensor:
        return tf.math.count_nonzero(selector(h, link.noise_variance(ebno_db)), 1)

    return _graph(count, channel)


class _Receiver:
    """The link of one curve."""

    def __init__(self, variant: Variant, experiment: ErrorRates, channel: Any, code: Any) -> None:
        self._settings, self._experiment, self._channel = variant.settings, experiment, channel
        config.seed = seeds.setup_seed(experiment.seed)
        self._detector = receivers.build_detector(variant.settings, experiment.link)
        self.link = receivers.build_link(
            variant.settings, experiment.link, channel, self._detector, code
        )
        self._transmit = _graph(lambda h, ebno_db: self.link(h.shape[0], ebno_db, h=h), channel)
        selector = getattr(self._detector, "selector", None)
        self._count_taps = None
        if isinstance(selector, DominantTapSelector):
            self._count_taps = _tap_counter(selector, self.link, channel)

    def run(self, h: np.ndarray, ebno_db: float, task: Task) -> Counts:
        config.seed = seeds.frame_seed(self._experiment.seed, task.batch)
        bits, bits_hat = self._transmit(h, ebno_db)
        if np.isnan(bits_hat).any():
            raise ValueError(f"its LLRs are NaN in batch {task.batch} at {ebno_db:g} dB.")
        counts = count_errors(bits, bits_hat, task.frames)
        return self._with_complexity(counts, h, ebno_db) if self._experiment.complexity else counts

    def _with_complexity(self, counts: Counts, h: np.ndarray, ebno_db: float) -> Counts:
        link, channel, rounds = self._experiment.link, self._channel, self._settings.num_rounds
        bits_per_slot = channel.num_tx_ant * link.bits_per_symbol
        if self._settings.detector != "qbp":
            slots = link.code.frame_bits / bits_per_slot
            order = complexity.ofdm_order(self._settings.detector, channel.num_rx_ant, slots)
            return replace(counts, operations=order * rounds * counts.frames)
        taps = self._count_taps(h, ebno_db) if self._count_taps else np.full(len(h), h.shape[-1])
        taps = taps[: counts.frames]
        order = complexity.qbp_order(taps, bits_per_slot, rounds * self._detector.num_iterations)
        return replace(counts, dominant_taps=int(taps.sum()), operations=order)


class ExperimentSimulator:
    """All receivers of an experiment on one channel. Each is compiled at its first batch."""

    def __init__(self, experiment: ErrorRates, file: MeasuredFile | None) -> None:
        link, batch_size = experiment.link, experiment.stop.batch_size
        config.seed = seeds.setup_seed(experiment.seed)
        channel: Any = build_channel(experiment.channel, file, link.precision)
        antennas = (channel.num_rx_ant, channel.num_tx_ant)
        symbols = link.code.frame_bits // link.bits_per_symbol
        if excess := batch_excess(batch_size, antennas, symbols, channel.num_taps):
            raise SweepError(f"stop.batch_size: {excess}")
        with blame("link.code"):
            code = receivers.build_code(link)
        self._receivers = {}
        for variant in experiment.variants:
            with blame(f'receiver "{variant.name}"'):
                self._receivers[variant.name] = _Receiver(variant, experiment, channel, code)
        ebno_db = {ebno for each in experiment.variants for ebno in each.settings.ebno_db or ()}
        with blame("channel"):
            test = self._keep_test(experiment, channel)
            self._draws = Draws(channel, experiment.seed, batch_size, test, sorted(ebno_db))

    def _keep_test(self, experiment: ErrorRates, channel: Any) -> Test | None:
        if (keep := experiment.channel.keep) is None:
            return None
        # Algorithm 1 is greedy, so a cap at the limit tells as much as none.
        adc = receivers.build_adc(keep.adc, channel.precision)
        limit = keep.fewer_taps_than
        selector = DominantTapSelector(adc, limit, keep.threshold, precision=channel.precision)
        count = _tap_counter(selector, next(iter(self._receivers.values())).link, channel)
        return lambda h, ebno_db: count(h, ebno_db) < limit

    def run(self, task: Task) -> Iterator[Record]:
        for point in task.points:
            with blame("channel"):
                h, drawn = self._draws.taps(task.batch, point.ebno_db)
            with blame(f'receiver "{point.receiver}"'):
                counts = self._receivers[point.receiver].run(h, point.ebno_db, task)
            if drawn is not None:
                counts = replace(counts, channels_drawn=int(drawn[task.frames - 1]))
            yield Record(point, task.batch, counts)
