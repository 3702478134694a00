"""Error rates and achievable rates with their intervals: the rows of ``results.csv``."""

from collections.abc import Iterable
from dataclasses import dataclass

from scipy.special import betaincinv

COUNTS = ("frames", "frame_errors", "bits", "bit_errors")
_TAIL = 0.025


@dataclass(frozen=True)
class Result:
    """One point of a curve, with the columns of ``results.csv`` as attributes."""

    receiver: str
    ebno_db: float
    frames: int
    frame_errors: int
    bits: int
    bit_errors: int
    ebno_convention: str = ""
    label: str = ""
    adc: str = ""
    stopped_by: str = ""
    share_kept: float | None = None
    dominant_taps: float | None = None
    complexity: float | None = None

    @property
    def fer(self) -> float:
        return self.frame_errors / self.frames

    @property
    def ber(self) -> float:
        return self.bit_errors / self.bits

    @property
    def fer_low(self) -> float:
        """The lower end of the 95% Clopper-Pearson interval."""
        errors, correct = self.frame_errors, self.frames - self.frame_errors
        return float(betaincinv(errors, correct + 1, _TAIL)) if errors else 0.0

    @property
    def fer_high(self) -> float:
        """Its upper end."""
        errors, correct = self.frame_errors, self.frames - self.frame_errors
        return float(betaincinv(errors + 1, correct, 1 - _TAIL)) if correct else 1.0


def by_receiver(results: Iterable[Result]) -> dict[str, list[Result]]:
    """The curves, each in order of Eb/N0."""
    curves: dict[str, list[Result]] = {}
    for row in results:
        curves.setdefault(row.receiver, []).append(row)
    return {name: sorted(rows, key=lambda row: row.ebno_db) for name, rows in curves.items()}


@dataclass(frozen=True)
class RateResult:
    """One point of a curve of achievable rates, with the columns of ``results.csv``."""

    receiver: str
    snr_db: float
    rate: float  # in bit/s/Hz
    rate_low: float  # the ends of its 95% interval
    rate_high: float
    frames: int
    label: str = ""
    adc: str = ""
    modulation: str = ""
    num_rx_ant: int = 0
    power_mw: float | None = None
    stopped_by: str = ""


def best_modulations(results: Iterable[RateResult]) -> dict[tuple[str, str], list[RateResult]]:
    """For each receiver and ADC, the row of the highest rate at each SNR, in order of SNR."""
    best: dict[tuple[str, str], dict[float, RateResult]] = {}
    for row in results:
        # What else tells curves apart, such as a selector, stands between ADC and modulation.
        rest = row.receiver.rpartition(f", {row.adc}, ")[2].split(", ")[:-1] if row.adc else []
        points = best.setdefault((", ".join([row.label, *rest]), row.adc), {})
        if row.snr_db not in points or row.rate > points[row.snr_db].rate:
            points[row.snr_db] = row
    return {key: [points[snr] for snr in sorted(points)] for key, points in best.items()}
