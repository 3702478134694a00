"""The input of the sparse estimator's kernel and of its twin."""

from typing import Any, NamedTuple


class Problem(NamedTuple):
    """Arrays, or tensors."""

    lower: Any  # [B, R, S], complex: the bounds of the cells on both rails
    upper: Any  # without an ADC it is empty, and ``lower`` is y
    pilots: Any  # [B, T, P], complex
    pilot_var: Any  # [B, T, P], or empty
    weights: Any  # [B, S]: for averages over the samples during which a pilot is sent
    no: Any  # [B, R]
    energy: Any  # [B, R]: the first guess for each antenna pair
    probability: Any  # [B, levels]: the first guess
    pace: Any  # [B]: the share of each step that is taken
    lengths: Any  # [B]: the taps that may be non-zero
    counts: Any  # [B]: the samples that pilots reach through those
