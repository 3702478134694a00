"""The Eb/N0 that a curve needs for a target error rate."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from sionna_qadc.sweep.report.display import ebno_name, print_table
from sionna_qadc.sweep.results import Result, by_receiver


class Requirement(NamedTuple):
    """The Eb/N0 in dB at which a curve, and the two edges of its 95% band, reach a FER."""

    ebno_db: float | None
    low: float | None
    high: float | None


def _crossing(points: list[tuple[float, float]], target: float) -> float | None:
    """Where the curve falls to ``target`` for the last time, linear in dB and in log FER."""
    if not points or points[-1][1] > target:
        return None
    for (right, below), (left, above) in pairwise(reversed(points)):
        if above > target:
            return left + (right - left) * math.log(above / target) / math.log(above / below)
    return points[0][0] if points[0][1] == target else None


def required_ebno(curve: Sequence[Result], target_fer: float) -> Requirement:
    """Interpolates, and never extrapolates. A point without errors only bounds from above."""
    measured = [row for row in curve if row.frame_errors]
    # An error-free point whose bound is above the target says nothing about it.
    telling = [row for row in curve if row.frame_errors or row.fer_high <= target_fer]
    return Requirement(
        _crossing([(row.ebno_db, row.fer) for row in measured], target_fer),
        _crossing([(row.ebno_db, row.fer_low) for row in measured], target_fer),
        _crossing([(row.ebno_db, row.fer_high) for row in telling], target_fer),
    )


def _requirement_row(name: str, curve: list[Result], target_fer: float) -> list[str]:
    need = required_ebno(curve, target_fer)
    low, high = ("?" if edge is None else f"{edge:.2f}" for edge in need[1:])
    if need.ebno_db is not None:
        return [name, f"{need.ebno_db:.2f}", f"{low} to {high}"]
    if need.high is not None:
        return [name, f"at most {high}", ""]
    if curve[0].fer_high <= target_fer:
        return [name, f"at most {curve[0].ebno_db:.2f}", ""]
    enough = curve[-1].fer <= target_fer
    return [name, "too few frames or points" if enough else "not reached", ""]


def _unit(results: Sequence[Result]) -> str:
    conventions = {row.ebno_convention for row in results}
    return ebno_name(conventions.pop() if len(conventions) == 1 else "")


def print_requirements(results: Sequence[Result], target_fer: float) -> None:
    rows = (_requirement_row(*curve, target_fer) for curve in by_receiver(results).items())
    print_table(["receiver", f"dB for FER {target_fer:g}", "95% band"], rows)
    print(f"{_unit(results)}, interpolated in log FER.")


def print_ber_requirements(results: Sequence[Result], target_ber: float) -> None:
    rows = []
    for name, curve in by_receiver(results).items():
        need = _crossing([(row.ebno_db, row.ber) for row in curve if row.bit_errors], target_ber)
        unknown = "too few frames or points" if curve[-1].ber <= target_ber else "not reached"
        rows.append([name, unknown if need is None else f"{need:.2f}"])
    print_table(["receiver", f"dB for BER {target_ber:g}"], rows)
    print(f"{_unit(results)}, interpolated in log BER.")
