"""Writes error rates as ``results.csv``, and reads them back."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.results import COUNTS, Result
from sionna_qadc.sweep.storage.table import write_table

_OPTIONAL = ("share_kept", "dominant_taps", "complexity")
_TEXTS = ("ebno_convention", "label", "adc", "stopped_by")
_COLUMNS = ("receiver", "ebno_db", *COUNTS, "fer", "fer_low", "fer_high", "ber", *_TEXTS)
_DECIMAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?"


def write_results(path: Path, results: Sequence[Result]) -> None:
    extra = [name for name in _OPTIONAL if any(getattr(row, name) for row in results)]
    columns = [*_COLUMNS, *extra]
    write_table(path, columns, ({name: getattr(row, name) for name in columns} for row in results))


def _parse(row: dict[str, str]) -> Result:
    def number(name: str) -> float:
        # A spreadsheet may have written a decimal comma; in a count, "1,000" or "1.000" is unclear.
        text = row[name].replace("\N{MINUS SIGN}", "-").replace(",", ".")
        if not re.fullmatch(r"\d{1,18}(\.0)?" if name in COUNTS else _DECIMAL, text):
            raise ValueError(f"`{name}` cannot be {row[name]!r}")
        return float(text)

    frames, frame_errors, bits, bit_errors = (int(number(name)) for name in COUNTS)
    if not (0 <= frame_errors <= frames and 0 <= bit_errors <= bits and frames and bits):
        raise ValueError("errors must lie between zero and the number of frames or bits")
    # This finds a row of totals, and counts that were edited.
    if row.get("fer") and abs(number("fer") - frame_errors / frames) > 0.01:
        raise ValueError("`fer` is not `frame_errors` over `frames`")
    rest: dict[str, Any] = {name: number(name) for name in _OPTIONAL if row.get(name)}
    rest |= {name: row.get(name, "") for name in _TEXTS}
    rest["ebno_convention"] = rest["ebno_convention"].lower()
    rest["label"] = rest["label"] or row["receiver"]
    return Result(
        row["receiver"], number("ebno_db"), frames, frame_errors, bits, bit_errors, **rest
    )


def parse_results(path: Path, rows: Iterable[dict[str, str]]) -> list[Result]:
    """Results from the rows of the table at ``path``. Rates are worked out from the counts."""
    results = []
    for number, row in enumerate(rows, 1):
        try:
            results.append(_parse(row))
        except KeyError as error:
            raise SweepError(f"{path}, row {number}: the column {error} is missing.") from None
        except ValueError as error:
            raise SweepError(f"{path}, row {number}: {error}.") from None
    return results
