"""A code given by parity checks, on NumPy arrays."""

import numpy as np
from scipy import sparse

from sionna_qadc.kernels.ldpc.decode import LLR_MAX, decode
from sionna_qadc.kernels.ldpc.encode import encode
from sionna_qadc.kernels.ldpc.tanner import make_tanner
from sionna_qadc.kernels.ldpc.triangulate import make_plan


class ParityChecks:
    """The null space of ``pcm``, of which only the bits ``sent`` are sent; by default, all.

    Of its information bits the first ``k`` are used, and the others are known to be zero.
    """

    def __init__(
        self, pcm: sparse.csr_matrix, k: int | None = None, sent: np.ndarray | None = None
    ) -> None:
        self.pcm, self.sent = pcm, sent
        self.graph = make_tanner(pcm)
        self.plan = make_plan(self.graph)
        self.information = self.plan.information[:k].astype(np.int32)
        self.k, self.n = self.information.size, pcm.shape[1] if sent is None else sent.size
        self.unsent_llr = np.zeros(pcm.shape[1])
        self.unsent_llr[self.plan.information[self.k :]] = -LLR_MAX

    def encode(self, bits: np.ndarray) -> np.ndarray:
        """[B, n] from [B, k]."""
        if zeros := self.plan.information.size - self.k:
            bits = np.pad(bits, [(0, 0), (0, zeros)])
        return self.sent_part(encode(self.graph, self.plan, bits))

    def decode(
        self, llr: np.ndarray, iterations: int, stop_early: bool = True, threads: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From ``llr`` [B, n], the LLRs of all columns of ``pcm``, and whether each check holds."""
        if self.sent is not None:
            received, llr = llr, np.tile(self.unsent_llr.astype(llr.dtype), (len(llr), 1))
            llr[:, self.sent] = received
        return decode(self.graph, llr, iterations, stop_early, threads)

    def sent_part(self, columns: np.ndarray) -> np.ndarray:
        """[B, n], from a value for each column of ``pcm``."""
        return columns if self.sent is None else columns.take(self.sent, 1)
