"""Runs Q-BCJR or Q-BP on TensorFlow or on the Numba kernels, with one gradient for both."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_qadc.core.chunks import CHUNK_ELEMENTS, map_chunks
from sionna_qadc.core.engine import call_kernel, kernel_threads, pull_back, run_twins, sources_of
from sionna_qadc.core.execution import stage, under_xla
from sionna_qadc.detection.detector import Frames
from sionna_qadc.detection.taps.domain import Domain
from sionna_qadc.detection.taps.sparse_model import SparseModel, sparse_model

_SMALLER = "Lower the selector's `max_taps` or `max_span`, shorten the frame"
# Per frame. TensorFlow keeps a few copies of the first, and dozens of the second.
MOST_TABLE_ENTRIES = 2**28
MOST_GRADIENT_TERMS = 2**26


class Algorithm(NamedTuple):
    """The two forms of one detector. Both give posterior logits [B, K, N]."""

    # (model, setting, tables) -> log-likelihoods, and (model, those, setting, domain) -> the logits
    # and whether a frame's can be trusted
    likelihood: Callable[[SparseModel, int, bool], tf.Tensor]
    recursion: Callable[[SparseModel, tf.Tensor, int, Domain], tuple[tf.Tensor, tf.Tensor]]
    kernel: str  # in `kernels.taps.run`
    setting: int  # the trellis span, or the iterations
    width: int  # taps that one hypothesis covers


Inputs = tuple[Frames, tf.Tensor]  # with the mask of dominant taps


def run(
    algorithm: Algorithm, frames: Frames, taps: tf.Tensor, places: int, engine: str
) -> tf.Tensor:
    """Posterior logits [B, K, N] of the symbol vectors, with at most ``places`` of ``taps``."""
    if (size := _table_size(algorithm, frames)) > MOST_TABLE_ENTRIES:
        if engine == "tensorflow" or under_xla():
            raise ValueError(
                f"One frame needs {size:,} likelihoods, and the TensorFlow engine holds at most "
                f'{MOST_TABLE_ENTRIES:,}. {_SMALLER}, or use engine="auto" outside XLA.'
            )
        engine = "numba"
    inputs = frames, taps
    return run_twins(engine, _numba, _in_chunks, inputs, places, algorithm, backward=_gradient)


def _num_vectors(frames: Frames) -> int:
    return frames.points.shape[0] ** frames.h.shape[2]


def _table_size(algorithm: Algorithm, frames: Frames) -> int:
    return frames.y.shape[-1] * _num_vectors(frames) ** algorithm.width


def _in_chunks(inputs: Inputs, places: int, algorithm: Algorithm) -> tf.Tensor:
    model, size = sparse_model(*inputs, places), _table_size(algorithm, inputs[0])
    # The steps of a recursion are too small to share between cores, but chunks are not.
    at_once = 4 if size <= CHUNK_ELEMENTS else 1
    logits = map_chunks(
        lambda chunk: _tensorflow(algorithm, chunk), model, size, model.y.dtype, at_once
    )
    return tf.ensure_shape(logits, model.log_prior.shape)


def _gradient(
    inputs: Inputs, upstream: list[tf.Tensor], places: int, algorithm: Algorithm
) -> list[tf.Tensor]:
    """The fast forms have no usable gradient, so this repeats the work in logarithms."""
    model = sparse_model(*inputs, places)
    size = _table_size(algorithm, inputs[0]) * model.y.shape[1]
    if size > MOST_GRADIENT_TERMS:
        raise ValueError(
            f"The gradient of one frame needs {size:,} terms (samples x hypotheses x rails), above "
            f"the limit of {MOST_GRADIENT_TERMS:,}. {_SMALLER}."
        )
    gradients = map_chunks(
        lambda chunk: pull_back(_in_logarithms, chunk[0], chunk[1], algorithm),
        (model, upstream),
        size,
        [source.dtype for source in sources_of(model)],
    )
    if model.edges is not None:  # all frames share them
        gradients[-1] = tf.reduce_sum(gradients[-1], 0, keepdims=True)
    return pull_back(_differentiable_part, inputs, gradients, places)


def _differentiable_part(inputs: Inputs, places: int) -> list[tf.Tensor]:
    return sources_of(sparse_model(*inputs, places))


@stage
def _tensorflow(algorithm: Algorithm, model: SparseModel) -> tf.Tensor:
    likelihood = algorithm.likelihood(model, algorithm.setting, True)

    def recurse(log: bool) -> tuple[tf.Tensor, tf.Tensor]:
        return algorithm.recursion(model, likelihood, algorithm.setting, Domain(log))

    if algorithm.width == 1:
        return recurse(log=True)[0]
    logits, trusted = recurse(log=False)
    return tf.cond(
        tf.reduce_all(trusted),
        lambda: logits,
        lambda: tf.where(trusted[:, None, None], logits, recurse(log=True)[0]),
    )


def _in_logarithms(model: SparseModel, algorithm: Algorithm) -> tf.Tensor:
    likelihood = algorithm.likelihood(model, algorithm.setting, False)
    return algorithm.recursion(model, likelihood, algorithm.setting, Domain(log=True))[0]


def _numba(inputs: Inputs, places: int, algorithm: Algorithm) -> tf.Tensor:
    from sionna_qadc.kernels.taps import run as kernels  # loads Numba, which takes a moment
    from sionna_qadc.kernels.taps.batch import make_batch

    def call(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        batch, kernel = make_batch(places, *arrays), getattr(kernels, algorithm.kernel)
        return kernel(batch, algorithm.setting, kernel_threads()), batch.misfit

    frames, taps = inputs
    (batch, antennas, _), quantizer, dtype = frames.y.shape, frames.quantizer, frames.no.dtype
    cells = tf.zeros([antennas, 0, 3], dtype) if quantizer is None else quantizer.table(frames.y)
    shape = [batch, _num_vectors(frames), frames.log_prior.shape[-1]]
    like = tf.TensorSpec(shape, dtype), tf.TensorSpec([batch], dtype)
    logits, misfit = call_kernel(call, [*frames[:-1], taps, cells], like)
    if quantizer is not None:
        quantizer.require_levels(misfit)
    return logits
