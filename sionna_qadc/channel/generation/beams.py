"""Phase-shifter beams from the paths that reach an array."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from sionna_qadc.core.algebra import as_complex, scale, squared_magnitude
from sionna_qadc.core.engine import call_kernel, kernel_threads, on_engine

# Makes the choice of beams beyond the channel's rank independent of rounding.
_DIAGONAL_LOADING = 1e-3


class Design(NamedTuple):
    """The iteration that finds beams."""

    start: np.ndarray  # [N, count]
    settings: tuple[float, int, int]  # diagonal loading, rounds for eigenvectors, and steps after


def plan_design(size: int, count: int, rounds: int) -> Design:
    """For ``count`` beams on ``size`` antennas, with at least ``rounds`` rounds."""
    # Chirps of irrational rates, to which no steering vector is orthogonal.
    start = np.exp(1j * np.outer(np.arange(1, size + 1) ** 2, np.sqrt(np.arange(count) + 2)))
    # With few columns a round is cheap, and the next eigenvalue is close.
    rounds = max(rounds, 12 // count)
    # The more of the antennas' freedom the beams use, the slower they become orthonormal.
    steps = 0 if count == 1 else 10 + round(300 * (count / size) ** 2)
    return Design(start, (_DIAGONAL_LOADING, rounds, steps))


def design_beams(signatures: tf.Tensor, count: int, rounds: int, engine: str) -> tf.Tensor:
    """Beams [B, N, count] for the covariance of ``signatures`` [B, P, N].

    All entries have modulus ``N ** -0.5``, and the columns are close to orthonormal.
    """
    signatures = tf.stop_gradient(signatures)
    start, settings = plan_design(signatures.shape[-1], count, rounds)

    def on_tensorflow() -> tf.Tensor:
        vectors = _leading_eigenvectors(_covariance(signatures), start, settings[1])
        return _constant_modulus(vectors, settings[2])

    def on_numba() -> tf.Tensor:
        from sionna_qadc.kernels.channel.beams import design  # loads Numba, which takes a moment

        like = tf.TensorSpec([signatures.shape[0], *start.shape], signatures.dtype)
        return call_kernel(
            lambda s: design(s, start, settings, kernel_threads()), [signatures], like
        )

    return on_engine(engine, on_numba, on_tensorflow)


def _covariance(signatures: tf.Tensor) -> tf.Tensor:
    """The sum of ``s s^H`` over the paths, scaled to unit norm."""
    # Three real products take less than half the time of one complex product.
    real, imag = tf.math.real(signatures), tf.math.imag(signatures)
    even = tf.matmul(real, real, transpose_a=True) + tf.matmul(imag, imag, transpose_a=True)
    odd = tf.matmul(imag, real, transpose_a=True)
    odd -= tf.linalg.matrix_transpose(odd)
    norm = tf.sqrt(tf.reduce_sum(tf.square(even) + tf.square(odd), [1, 2], keepdims=True))
    factor = tf.math.reciprocal_no_nan(norm)
    loading = _DIAGONAL_LOADING * tf.eye(signatures.shape[-1], dtype=even.dtype)
    return tf.complex(even * factor + loading, odd * factor)


def _leading_eigenvectors(covariance: tf.Tensor, start: np.ndarray, rounds: int) -> tf.Tensor:
    """Orthogonal iteration, which unlike ``eigh`` gives the same phases in every mode."""
    vectors = tf.constant(start[None], covariance.dtype)
    # More products in a row would drown the weaker columns in rounding error.
    for products in [1] + [2] * rounds:
        for _ in range(products):
            vectors = covariance @ vectors
        vectors, triangle = tf.linalg.qr(vectors)
        vectors *= _phase(tf.linalg.diag_part(triangle))[:, None]
    return vectors


def _constant_modulus(vectors: tf.Tensor, steps: int) -> tf.Tensor:
    """Alternates between entries of one modulus and a step towards orthonormal columns."""
    size, count = vectors.shape[1:]
    identity = tf.eye(count, dtype=vectors.dtype)

    def project(values: tf.Tensor) -> tf.Tensor:
        return _phase(values, 1 / math.sqrt(size))

    def alternate(beams: tf.Tensor) -> list[tf.Tensor]:
        gram = tf.matmul(beams, beams, adjoint_a=True)
        # The Newton-Schulz step for the polar factor has length 1/2, and the projection undoes
        # about half of it. Row sums bound the eigenvalues, which keeps a longer one stable.
        bound = tf.reduce_max(tf.reduce_sum(tf.abs(gram), 2, keepdims=True), 1, keepdims=True)
        return [project(beams @ (identity - (gram - identity) / as_complex(bound)))]

    if steps == 0:
        return project(vectors)
    return tf.while_loop(lambda _: True, alternate, [project(vectors)], maximum_iterations=steps)[0]


def _phase(values: tf.Tensor, modulus: float = 1.0) -> tf.Tensor:
    values += 1e-15  # gives zero a phase
    return scale(values, modulus * tf.math.rsqrt(squared_magnitude(values)))
