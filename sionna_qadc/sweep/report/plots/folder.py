"""The plots that a sweep leaves in its folder."""

from collections.abc import Sequence
from pathlib import Path

from sionna_qadc.sweep.report.plots.canvas import save
from sionna_qadc.sweep.report.plots.rates import complexity_axes, fer_axes
from sionna_qadc.sweep.results import Result


def is_tradeoff(results: Sequence[Result]) -> bool:
    """Whether the results vary in complexity and not in Eb/N0."""
    return any(row.complexity for row in results) and len({row.ebno_db for row in results}) == 1


def save_plots(out: Path, results: Sequence[Result], title: str) -> None:
    if any(row.complexity for row in results):
        save(complexity_axes(results, title), out / "complexity.png")
    if results and not is_tradeoff(results):
        save(fer_axes(results, title), out / "fer.png")
