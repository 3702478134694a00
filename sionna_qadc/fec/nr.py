"""The LDPC codes of 5G NR."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder

from sionna_qadc.core.checks import check_int
from sionna_qadc.core.execution import stage
from sionna_qadc.core.layer import register
from sionna_qadc.fec.graph.checks import ParityChecks
from sionna_qadc.fec.graph.graph_code import GraphCode
from sionna_qadc.fec.graph.matrix import as_matrix

_CORE_CHECKS = 4  # rows of the base graph; each later one adds a parity bit that no other checks


@register
class LDPC5GCode(GraphCode):
    """The code of Sionna's ``LDPC5GEncoder`` and ``LDPC5GDecoder``, with their rate matching.

    Calling the layer encodes; :meth:`decode` and :meth:`posterior` take LLRs.

    Parameters
    ----------
    k, n : int
        Information bits and coded bits, within the limits of Sionna's encoder.
    num_iterations, precision, engine
        As for :class:`LDPCCode`.

    Input
    -----
    bits : [batch, ..., k]

    Output
    ------
    codeword : [batch, ..., n]

    Example
    -------
    >>> LDPC5GCode(100, 240)(tf.zeros([3, 100])).shape
    TensorShape([3, 240])
    """

    def __init__(
        self,
        k: int,
        n: int,
        num_iterations: int = 20,
        precision: str | None = None,
        *,
        engine: str = "auto",
        **kwargs: Any,
    ) -> None:
        k = check_int("k", k)
        n = check_int("n", n, k + 1)
        try:
            checks = _parity_checks(k, n)
        except ValueError as error:
            raise ValueError(f"5G has no LDPC code with `k`={k} and `n`={n}: {error}") from error
        super().__init__(checks, num_iterations, precision, engine, **kwargs)

    def _encode_in_tensorflow(self, bits: tf.Tensor) -> tf.Tensor:
        return tf.cast(_encode(bits, self.k, self.n), bits.dtype)

    def arguments(self) -> dict[str, Any]:
        return {"k": self.k, "n": self.n} | super().arguments()


@functools.lru_cache(16)
def _encoder(k: int, n: int) -> LDPC5GEncoder:
    with tf.init_scope():
        return LDPC5GEncoder(k, n, precision="single")


@stage
def _encode(bits: tf.Tensor, k: int, n: int) -> tf.Tensor:
    return _encoder(k, n)(bits)


@functools.lru_cache(16)
def _parity_checks(k: int, n: int) -> ParityChecks:
    encoder = _encoder(k, n)
    # The first 2 z bits and the zeros that fill up the information bits are not sent.
    sent = np.r_[:k, encoder.k_ldpc : encoder.n_ldpc][2 * encoder.z :][:n]
    # A check whose own parity bit is not sent tells nothing.
    rows = max(sent[-1] + 1 - encoder.k_ldpc, _CORE_CHECKS * encoder.z)
    return ParityChecks(as_matrix(encoder.pcm[:rows, : encoder.k_ldpc + rows]), k, sent)
