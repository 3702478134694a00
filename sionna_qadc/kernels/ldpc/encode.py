"""Encoding by substitution in the parity checks, 64 codewords to a machine word."""

from typing import NamedTuple

import numpy as np

from sionna_qadc.kernels.ldpc.tanner import Tanner
from sionna_qadc.kernels.support.jit import kernel
from sionna_qadc.kernels.support.memory import read_only


class Plan(NamedTuple):
    """How the parity bits follow from the information bits.

    Each of ``checks`` in turn gives one of ``solved``. With the ``gap`` bits at zero, that leaves
    the ``spare`` checks with a syndrome, which ``mend`` turns into the true ``gap`` bits. A second
    pass then gives the codeword.
    """

    information: np.ndarray  # [k]
    checks: np.ndarray  # [T]
    solved: np.ndarray  # [T]
    spare: np.ndarray  # [S]
    gap: np.ndarray  # [G]
    mend: np.ndarray  # [G, S], of zeros and ones


@kernel
def _encode(
    graph: Tanner, plan: Plan, bits: np.ndarray, words: np.ndarray, out: np.ndarray
) -> None:
    starts, size = graph.check_starts, out.shape[1]  # the syndrome follows the codeword in `words`
    for first in range(0, len(bits), 64):
        count = min(64, len(bits) - first)
        for i in range(words.size):
            words[i] = 0
        for row in range(count):
            for i in range(plan.information.size):
                words[plan.information[i]] |= np.int64(bits[first + row, i] != 0) << row
        for last_pass in range(0 if plan.gap.size else 1, 2):
            for step in range(plan.checks.size + (0 if last_pass else plan.spare.size)):
                extra = step - plan.checks.size
                check = plan.checks[step] if extra < 0 else plan.spare[extra]
                parity = 0
                for edge in range(starts[check], starts[check + 1]):
                    parity ^= words[graph.bits[edge]]
                words[np.int64(plan.solved[step]) if extra < 0 else size + extra] ^= parity
            for i in range(0 if last_pass else plan.gap.size):
                parity = 0
                for j in range(plan.spare.size):
                    parity ^= words[size + j] * plan.mend[i, j]
                words[plan.gap[i]] = parity
        for row in range(count):
            for i in range(size):
                out[first + row, i] = words[i] >> row & 1


def encode(graph: Tanner, plan: Plan, bits: np.ndarray) -> np.ndarray:
    """The codewords [B, N] of ``bits`` [B, k], in the same type."""
    size, k = graph.bit_starts.size - 1, plan.information.size
    if bits.ndim != 2 or bits.shape[1] != k:
        raise ValueError(f"`bits` must have shape [batch, {k}]; got {bits.shape}.")
    out = np.empty((len(bits), size), np.uint8)
    words = np.empty(size + plan.spare.size, np.int64)
    _encode(graph, plan, *read_only(bits != 0), words, out)
    return out.astype(bits.dtype, copy=False)
