"""Works through a batch in chunks, so that temporary memory does not grow with it."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from sionna_qadc.core.execution import record, with_verdicts
from sionna_qadc.core.layout import batch_size

CHUNK_ELEMENTS = 2**22
# `update_rows` cuts a batch into at most so many groups, of a multiple of so many rows.
_GROUPS, _GROUP = 8, 16


def map_chunks(
    function: Callable[[Any], Any],
    inputs: Any,
    elements_per_frame: int,
    dtype: Any = None,
    at_once: int = 1,
) -> Any:
    """Applies ``function`` to slices of ``inputs`` along the batch, and joins the results.

    ``inputs`` is a nest of tensors and ``None``. Its first tensor sets the batch size; any other
    may have size 1 and is repeated. ``elements_per_frame`` is the size of the largest temporary.
    ``dtype``, the type of the result, saves a graph from tracing ``function`` twice.
    A graph works on up to ``at_once`` chunks at the same time.
    """
    limit = max(1, CHUNK_ELEMENTS // elements_per_frame)
    batch = batch_size(tf.nest.flatten(inputs)[0])

    def run(rows: tf.Tensor) -> Any:
        return function(_take(inputs, rows))

    if isinstance(batch, int) and batch <= limit:

        def fill(tensor: tf.Tensor | None) -> tf.Tensor | None:
            if tensor is None or tensor.shape[0] == batch:
                return tensor
            return tf.broadcast_to(tensor, [batch, *tensor.shape[1:]])

        return function(tf.nest.map_structure(fill, inputs))
    if tf.executing_eagerly():
        parts = [run(tf.range(at, min(at + limit, batch))) for at in range(0, batch, limit)]
        return tf.nest.map_structure(lambda *pieces: tf.concat(pieces, 0), *parts)

    # XLA needs chunks of one size, so the last one repeats the last frame.
    count = (batch + limit - 1) // limit
    size = (batch + count - 1) // count
    rows = tf.reshape(tf.range(count * size), [count, size])

    def checked(rows: tf.Tensor) -> tuple[Any, tf.Tensor]:
        result, verdicts = with_verdicts(lambda: run(rows))
        return result, tf.reduce_all([True, *verdicts.values()])

    if dtype is None:
        # The loop does not call this trace: XLA could not differentiate it there.
        spec = tf.TensorSpec(rows.shape[1:], tf.int32)
        dtype = tf.function(run, autograph=False).get_concrete_function(spec).output_dtypes
    stacked, valid = tf.map_fn(
        tf.autograph.experimental.do_not_convert(checked),
        rows,
        fn_output_signature=(dtype, tf.bool),
        parallel_iterations=at_once,
    )
    record({"The input of a chunk was refused.": tf.reduce_all(valid)})
    return tf.nest.map_structure(
        lambda part: tf.reshape(part, [-1, *part.shape[2:]])[:batch], stacked
    )


def update_rows(
    function: Callable[[Any], tf.Tensor], inputs: Any, pending: tf.Tensor, old: tf.Tensor
) -> tf.Tensor:
    """``old`` [B, ...], with ``function(inputs)`` in the rows that ``pending`` [B] marks.

    Only those are worked on, in groups of one size, since a stage is compiled for each size.
    """
    batch = batch_size(old)
    size = _GROUP * ((batch + _GROUPS * _GROUP - 1) // (_GROUPS * _GROUP))
    size = tf.minimum(size, batch) if tf.is_tensor(batch) else min(size, batch)
    marks = tf.cast(pending, tf.int32)
    order, count = tf.argsort(1 - marks, stable=True), tf.reduce_sum(marks)

    @tf.autograph.experimental.do_not_convert
    def step(start: tf.Tensor, result: tf.Tensor, valid: tf.Tensor) -> tuple[tf.Tensor, ...]:
        rows = tf.gather(order, tf.minimum(start + tf.range(size), count - 1))
        new, verdicts = with_verdicts(lambda: function(_take(inputs, rows)))
        result = tf.ensure_shape(tf.tensor_scatter_nd_update(result, rows[:, None], new), old.shape)
        return start + size, result, tf.reduce_all([valid, *verdicts.values()])

    state = tf.constant(0), old, tf.constant(True)
    _, result, valid = tf.while_loop(lambda at, *_: at < count, step, state, parallel_iterations=4)
    record({"The input of a chunk was refused.": valid})
    return result


def _take(inputs: Any, rows: tf.Tensor) -> Any:
    def take(tensor: tf.Tensor | None) -> tf.Tensor | None:
        if tensor is None:
            return None
        return tf.gather(tensor, tf.minimum(rows, batch_size(tensor) - 1))

    return tf.nest.map_structure(take, inputs)
