"""The clusters in time and the lobes in angle of the NYUSIM model."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf

from sionna_qadc.core import random
from sionna_qadc.core.algebra import phasor, scale
from sionna_qadc.core.engine import call_kernel, kernel_threads, on_engine

_MAX_CLUSTERS, _MAX_SUBPATHS, _MAX_LOBES = 6, 30, 5
NUM_PATHS = _MAX_CLUSTERS * _MAX_SUBPATHS
_BIN_NS, _VOID_NS = 2.5, 25.0
_LOG_PER_DB = math.log(10) / 10


class Decay(NamedTuple):
    """How power falls with delay."""

    time_ns: float
    shadowing_db: float


class Lobes(NamedTuple):
    """The directions at one end of the link, in degrees."""

    mean_count: float
    elevation_mean: float
    elevation_std: float
    azimuth_offset_std: float
    elevation_offset_std: float


class Scenario(NamedTuple):
    """One column of the model's parameter table."""

    max_exponent: float
    mean_gap_ns: float
    cluster: Decay
    subpath: Decay
    departure: Lobes
    arrival: Lobes


SCENARIOS = {
    "28ghz-nlos": Scenario(
        max_exponent=0.5,
        mean_gap_ns=83,
        cluster=Decay(49.4, 3),
        subpath=Decay(16.9, 6),
        departure=Lobes(1.6, -4.9, 4.5, 9, 2.5),
        arrival=Lobes(1.6, 3.6, 4.8, 10.1, 10.5),
    ),
    "73ghz-nlos": Scenario(
        max_exponent=0.5,
        mean_gap_ns=83,
        cluster=Decay(56, 3),
        subpath=Decay(15.3, 6),
        departure=Lobes(1.5, -4.9, 4.5, 7, 3.5),
        arrival=Lobes(2.5, 3.6, 4.8, 6, 3.5),
    ),
    "28-73ghz-nlos": Scenario(
        max_exponent=0.5,
        mean_gap_ns=83,
        cluster=Decay(51, 3),
        subpath=Decay(15.5, 6),
        departure=Lobes(1.5, -4.9, 4.5, 11, 3),
        arrival=Lobes(2.1, 3.6, 4.8, 7.5, 6),
    ),
    "28-73ghz-los": Scenario(
        max_exponent=0.2,
        mean_gap_ns=123,
        cluster=Decay(25.9, 1),
        subpath=Decay(16.9, 6),
        departure=Lobes(1.9, -12.6, 5.9, 8.5, 2.5),
        arrival=Lobes(1.8, 10.8, 5.3, 10.5, 11.5),
    ),
}


class Paths(NamedTuple):
    """One draw. Absent paths have zero gain and delay."""

    gain: tf.Tensor  # [B, P]
    delay: tf.Tensor  # [B, P], in seconds
    arrival: tf.Tensor  # [B, 2, P]: azimuth and elevation in radians
    departure: tf.Tensor


def draw_paths(
    batch: int | tf.Tensor,
    name: str,
    dynamic_range_db: float | None,
    dtype: tf.DType,
    engine: str = "auto",
) -> Paths:
    """The paths of ``batch`` frames. Both engines take the same numbers from the generator."""
    arguments = batch, SCENARIOS[name], dynamic_range_db, dtype
    return on_engine(
        random.engine_for(engine), lambda: _on_numba(*arguments), lambda: _on_tensorflow(*arguments)
    )


def _on_numba(
    batch: int | tf.Tensor, scenario: Scenario, dynamic_range_db: float | None, dtype: tf.DType
) -> Paths:
    from sionna_qadc.kernels.channel import clusters  # loads Numba, which takes a moment

    real = dtype.as_numpy_dtype
    table = np.array([*scenario[:2], *scenario.cluster, *scenario.subpath], real)
    ends = (scenario.arrival, scenario.departure)
    lobes = np.array([[*end[1:], *_at_most(end)] for end in ends], real)
    floor = 0.0 if dynamic_range_db is None else 10 ** (-dynamic_range_db / 10)

    def kernel(state: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, ...]:
        return clusters.draw_paths(state, int(size), table, lobes, floor, kernel_threads())

    known = tf.get_static_value(batch)
    gain = tf.TensorSpec([known, NUM_PATHS], tf.complex64 if dtype == tf.float32 else tf.complex128)
    angles = tf.TensorSpec([known, 2, NUM_PATHS], dtype)
    like = Paths(gain, tf.TensorSpec(gain.shape, dtype), angles, angles)
    return call_kernel(kernel, [random.reserve(batch, clusters.WORDS_PER_FRAME), batch], like)


# Not a compiled stage: on a CPU, XLA takes seconds to compile this and then runs it slower.
def _on_tensorflow(
    batch: int | tf.Tensor, scenario: Scenario, dynamic_range_db: float | None, dtype: tf.DType
) -> Paths:
    clusters = _first_few([batch], _MAX_CLUSTERS, dtype)  # [B, clusters]
    subpaths = _first_few([batch, _MAX_CLUSTERS], _MAX_SUBPATHS, dtype)  # [B, clusters, subpaths]

    exponent = 1 + scenario.max_exponent * random.uniform([batch, _MAX_CLUSTERS, 1], dtype)
    lag = tf.where(subpaths, (_BIN_NS * tf.range(_MAX_SUBPATHS, dtype=dtype)) ** exponent, 0)
    gap = -scenario.mean_gap_ns * tf.math.log(random.uniform([batch, _MAX_CLUSTERS], dtype))
    gap = tf.sort(tf.where(clusters, gap, math.inf))
    gap = tf.where(clusters, gap - gap[:, :1], 0)
    length = tf.reduce_max(lag, -1) + _VOID_NS + _BIN_NS
    start = tf.cumsum(length, 1, exclusive=True) + tf.cumsum(gap, 1)

    log_power = _log_shares(start, clusters, scenario.cluster)[..., None]
    log_power += _log_shares(lag, subpaths, scenario.subpath)
    log_power = tf.reshape(log_power, [-1, NUM_PATHS])
    if dynamic_range_db is not None:
        floor = tf.reduce_max(log_power, 1, keepdims=True) - _LOG_PER_DB * dynamic_range_db
        log_power = tf.nn.log_softmax(tf.where(log_power >= floor, log_power, -math.inf))
    phase = 2 * math.pi * random.uniform([batch, NUM_PATHS], dtype)
    delay = 1e-9 * tf.reshape(start[..., None] + lag, [-1, NUM_PATHS])
    return Paths(
        scale(phasor(phase), tf.exp(0.5 * log_power)),
        tf.where(log_power > -math.inf, delay, 0),
        _directions(batch, scenario.arrival, dtype, laplacian=True),
        _directions(batch, scenario.departure, dtype, laplacian=False),
    )


def _first_few(shape: list[int | tf.Tensor], most: int, dtype: tf.DType) -> tf.Tensor:
    """A mask [*shape, most] whose first k entries are set, with k uniform on 1 to ``most``."""
    return tf.range(most, dtype=dtype) < most * random.uniform([*shape, 1], dtype)


def _log_shares(delay: tf.Tensor, present: tf.Tensor, decay: Decay) -> tf.Tensor:
    shadowing = _LOG_PER_DB * decay.shadowing_db * random.normal(tf.shape(delay), delay.dtype)
    return tf.nn.log_softmax(tf.where(present, shadowing - delay / decay.time_ns, -math.inf))


def _at_most(lobes: Lobes) -> np.ndarray:
    """The Poisson distribution of the number of lobes."""
    return scipy.special.pdtr(np.arange(1, _MAX_LOBES), lobes.mean_count)


def _directions(
    batch: int | tf.Tensor, lobes: Lobes, dtype: tf.DType, *, laplacian: bool
) -> tf.Tensor:
    per_lobe, per_path = [batch, _MAX_LOBES], [batch, NUM_PATHS]
    at_most = tf.constant(_at_most(lobes), dtype)
    above = tf.cast(random.uniform([batch, 1], dtype) > at_most, dtype)
    count = 1 + tf.reduce_sum(above, 1, keepdims=True)
    azimuth = 360 * (tf.range(_MAX_LOBES, dtype=dtype) + random.uniform(per_lobe, dtype)) / count
    elevation = lobes.elevation_mean + lobes.elevation_std * random.normal(per_lobe, dtype)

    lobe = tf.cast(tf.minimum(count * random.uniform(per_path, dtype), count - 1), tf.int32)
    azimuth, elevation = (tf.gather(angle, lobe, batch_dims=1) for angle in (azimuth, elevation))
    azimuth += lobes.azimuth_offset_std * random.normal(per_path, dtype)
    elevation += lobes.elevation_offset_std * (_laplace if laplacian else random.normal)(
        per_path, dtype
    )
    return math.radians(1) * tf.stack([azimuth, elevation], 1)


def _laplace(shape: random.Shape, dtype: tf.DType) -> tf.Tensor:
    """Laplacian of unit variance."""
    share = random.uniform(shape, dtype)
    return tf.sign(share - 0.5) * tf.math.log(2 * tf.minimum(share, 1 - share)) / math.sqrt(2)
