"""Runs Q-BCJR or Q-BP on TensorFlow or on the Numba kernels, with one gradient for both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sionna_qadc.core.chunks import CHUNK_ELEMENTS, map_chunks
from sionna_qadc.core.engine import kernel_threads, on_engine
from sionna_qadc.core.execution import stage, under_xla
from sionna_qadc.detection.taps.domain import Domain
from sionna_qadc.detection.taps.sparse_model import SparseModel

_DIFFERENTIABLE = ("means", "no", "weak", "log_prior", "y", "edges")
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


def run(algorithm: Algorithm, model: SparseModel, engine: str) -> tf.Tensor:
    """Posterior logits [B, K, N] of the symbol vectors."""
    names = tuple(name for name in _DIFFERENTIABLE if getattr(model, name) is not None)

    # The fast forms have no usable gradient, so the backward pass repeats the work in logarithms.
    @tf.custom_gradient
    def detect(*tensors: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        given = model._replace(**dict(zip(names, tensors, strict=True)))
        frozen = tf.nest.map_structure(lambda t: t if t is None else tf.stop_gradient(t), given)
        logits = _forward(algorithm, frozen, engine)
        return logits, lambda upstream: _gradient(algorithm, given, upstream, names)

    return detect(*(getattr(model, name) for name in names))


def _table_size(algorithm: Algorithm, model: SparseModel) -> int:
    return model.y.shape[-1] * model.means.shape[2] ** algorithm.width


def _forward(algorithm: Algorithm, model: SparseModel, engine: str) -> tf.Tensor:
    size = _table_size(algorithm, model)

    def on_numba() -> tf.Tensor:
        return _numba(algorithm, model)

    def on_tensorflow() -> tf.Tensor:
        # The steps of a recursion are too small to share between cores, but chunks are not.
        at_once = 4 if size <= CHUNK_ELEMENTS else 1
        logits = map_chunks(
            lambda chunk: _tensorflow(algorithm, chunk), model, size, model.y.dtype, at_once
        )
        return tf.ensure_shape(logits, model.log_prior.shape)

    if size <= MOST_TABLE_ENTRIES:
        return on_engine(engine, on_numba, on_tensorflow)
    if engine == "tensorflow" or under_xla():
        raise ValueError(
            f"One frame needs {size:,} likelihoods, and the TensorFlow engine holds at most "
            f'{MOST_TABLE_ENTRIES:,}. {_SMALLER}, or use engine="auto" outside XLA.'
        )
    return on_numba()


def _gradient(
    algorithm: Algorithm, model: SparseModel, upstream: tf.Tensor, names: tuple[str, ...]
) -> list[tf.Tensor]:
    size = _table_size(algorithm, model) * model.y.shape[1]
    if size > MOST_GRADIENT_TERMS:
        raise ValueError(
            f"The gradient of one frame needs {size:,} terms (samples x hypotheses x rails), above "
            f"the limit of {MOST_GRADIENT_TERMS:,}. {_SMALLER}."
        )
    inputs = (model, tf.convert_to_tensor(upstream))
    dtypes = [model.y.dtype] * len(names)
    gradients = map_chunks(
        lambda chunk: _backward(algorithm, chunk[0], chunk[1], names), inputs, size, dtypes
    )
    if model.edges is not None:  # all frames share them
        gradients[-1] = tf.reduce_sum(gradients[-1], 0, keepdims=True)
    return gradients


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


@stage
def _backward(
    algorithm: Algorithm, model: SparseModel, upstream: tf.Tensor, names: tuple[str, ...]
) -> list[tf.Tensor]:
    sources = [getattr(model, name) for name in names]
    with tf.GradientTape() as tape:
        tape.watch(sources)
        likelihood = algorithm.likelihood(model, algorithm.setting, False)
        logits, _ = algorithm.recursion(model, likelihood, algorithm.setting, Domain(log=True))
    gradients = tape.gradient(logits, sources, upstream)
    return [
        tf.ensure_shape(tf.convert_to_tensor(gradient), source.shape)
        for gradient, source in zip(gradients, sources, strict=True)
    ]


def _numba(algorithm: Algorithm, model: SparseModel) -> tf.Tensor:
    from sionna_qadc.kernels.taps import run as kernels  # loads Numba, which takes a moment
    from sionna_qadc.kernels.taps.batch import make_batch

    def call(*arrays: np.ndarray) -> np.ndarray:
        kernel = getattr(kernels, algorithm.kernel)
        return kernel(make_batch(*arrays), algorithm.setting, kernel_threads())

    observed = [model.y] if model.edges is None else [model.cells, model.edges[0]]
    inputs = [*model[:6], *observed]
    logits = tf.numpy_function(call, inputs, model.y.dtype, stateful=False)
    return tf.ensure_shape(logits, model.log_prior.shape)
