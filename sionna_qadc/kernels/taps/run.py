"""Runs Q-BCJR and Q-BP on a batch: with scaled probabilities, then if need be with logarithms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sionna_qadc.kernels.support.threads import on_demand
from sionna_qadc.kernels.taps import bcjr, bp
from sionna_qadc.kernels.taps.batch import Batch
from sionna_qadc.kernels.taps.limits import LIMITS


def _run(module: Any, batch: Batch, threads: int | None, *settings: int) -> np.ndarray:
    out = np.empty_like(batch.log_prior)
    trusted, limits = np.zeros(len(out), bool), LIMITS[out.itemsize]

    def work(shares: Iterator[np.ndarray]) -> None:
        memory = module.allocate(batch, *settings)
        for share in shares:
            for logs in (None, True):
                if (frames := share[~trusted[share]]).size:
                    module.detect(batch, frames, memory, limits, out, trusted, logs)

    on_demand(work, len(out), threads)
    return out


def forward_backward(batch: Batch, _span: int, threads: int | None = None) -> np.ndarray:
    """Q-BCJR's logits [B, K, N]. Each frame's trellis has its own span, not the largest allowed."""
    return _run(bcjr, batch, threads)


def belief_propagation(batch: Batch, iterations: int, threads: int | None = None) -> np.ndarray:
    """Q-BP's logits [B, K, N]."""
    return _run(bp, batch, threads, iterations)
