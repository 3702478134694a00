"""What a sweep of error rates leaves in its folder and in the terminal."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from sionna_qadc.sweep.counts import Total
from sionna_qadc.sweep.report.display import print_results
from sionna_qadc.sweep.results import COUNTS, Result
from sionna_qadc.sweep.storage.results import write_results


@dataclass(frozen=True)
class ErrorRateReport:
    """A :class:`~sionna_qadc.sweep.counts.Report` of FER and BER."""

    title: str = ""
    ebno_convention: str = ""
    frame: str = "Frame"  # what the plot calls one

    def rows(self, totals: Iterable[Total]) -> list[Result]:
        return [
            Result(
                curve.receiver,
                ebno_db,
                **{name: getattr(total, name) for name in COUNTS},
                ebno_convention=self.ebno_convention,
                label=curve.label,
                adc=curve.adc,
                stopped_by=stopped_by,
                share_kept=total.frames / total.channels_drawn if total.channels_drawn else None,
                dominant_taps=total.dominant_taps / total.frames or None,
                complexity=total.operations / total.frames or None,
            )
            for curve, ebno_db, total, stopped_by in totals
        ]

    def write(self, rows: Sequence[Result], table: Path) -> None:
        write_results(table, rows)

    def plot(self, rows: Sequence[Result], folder: Path) -> None:
        from sionna_qadc.sweep.report.plots.folder import save_plots

        save_plots(folder, rows, self.title, self.frame)

    def show(self, rows: Sequence[Result]) -> None:
        print_results(rows)
