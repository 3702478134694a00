"""Draws the results of several folders in one plot, and compares them at a target error rate."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.report.plots import canvas, error_rates, folder, rates, statistics
from sionna_qadc.sweep.report.rates import print_rates
from sionna_qadc.sweep.report.requirement import print_ber_requirements, print_requirements
from sionna_qadc.sweep.results import Result, by_receiver
from sionna_qadc.sweep.storage.folder import TABLE, read_manifest
from sionna_qadc.sweep.storage.results import parse_rates, parse_results
from sionna_qadc.sweep.storage.table import read_table

# The columns that tell the kinds of table apart, and the metrics of each, its usual one first.
_METRICS = {"rate": ("rate", "power"), "cdf": ("",), "power": ("",), "frames": ("fer", "ber")}


class _Source(NamedTuple):
    file: Path
    rows: list[dict[str, str]]
    experiment: dict[str, Any]  # empty for a table by itself


class Options(NamedTuple):
    """Those of ``sionna-qadc plot``."""

    title: str | None = None
    metric: str | None = None
    target_fer: float = 0.01
    target_ber: float = 0.001
    snr_db: Sequence[float] = ()


def _load(source: Path) -> _Source:
    file = source / TABLE if source.is_dir() else source
    manifest = read_manifest(source) if source.is_dir() else None
    if not (rows := read_table(file)):
        raise SweepError(f"{file} holds no results yet.")
    return _Source(file, rows, (manifest or {}).get("experiment", {}))


def _source_names(files: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    paths = [
        Path(os.path.abspath(f.parent if f.name == TABLE else f.with_suffix(""))) for f in files
    ]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        names = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(names)) == len(names):
            return names
    raise SweepError("The same results are named twice.")


def _per(convention: str) -> str:
    return "SNR per chip" if convention == "chip" else f"per {convention or 'unstated'} bit"


def merge(sources: dict[str, list[Result]]) -> list[Result]:
    """All results; a name that two sources share gets the source's name, and so its own colour."""
    mixed = len({row.ebno_convention for rows in sources.values() for row in rows}) > 1
    names = Counter(name for rows in sources.values() for name in by_receiver(rows))
    merged = []
    for source, rows in sources.items():
        clash = any(names[row.receiver] > 1 for row in rows)
        for row in rows:
            notes = [source] * clash
            notes += [_per(row.ebno_convention)] * mixed
            note = f" ({', '.join(notes)})" if notes else ""
            merged.append(replace(row, receiver=row.receiver + note, label=row.label + note))
    return merged


def _error_rates(sources: dict[str, _Source], title: str, options: Options) -> Axes:
    results = merge({name: parse_results(*source[:2]) for name, source in sources.items()})
    if options.metric == "ber":
        print_ber_requirements(results, options.target_ber)
        return error_rates.ber_axes(results, title)
    if folder.is_tradeoff(results):
        return error_rates.complexity_axes(results, title)
    print_requirements(results, options.target_fer)
    packets = all(source.experiment.get("kind") == "packets" for source in sources.values())
    return error_rates.fer_axes(results, title, "Packet" if packets else "Frame")


def _rates(sources: dict[str, _Source], title: str, options: Options) -> Axes:
    results = [
        replace(row, label=row.label + f" ({name})" * (len(sources) > 1))
        for name, source in sources.items()
        for row in parse_rates(*source[:2])
    ]
    if missing := set(options.snr_db) - {row.snr_db for row in results}:
        raise SweepError(f"The results have no point at an SNR of {min(missing):g} dB.")
    if options.metric == "power" and not any(row.power_mw for row in results):
        raise SweepError("The results have no ADC, and so no power.")
    print_rates(results)
    if options.metric == "power":
        return rates.power_axes(results, title, options.snr_db)
    return rates.rate_axes(results, title)


def _statistics(sources: dict[str, _Source], title: str, options: Options) -> Axes:
    try:
        rows = [
            row | {"channel": row["channel"] + f" ({name})" * (len(sources) > 1)}
            for name, source in sources.items()
            for row in source.rows
        ]
        return statistics.statistics_axes(rows, title)
    except (KeyError, ValueError) as error:
        raise SweepError(f"A table of channel statistics is damaged: {error!r}.") from None


def overlay(paths: Sequence[Path], out: Path, options: Options) -> None:
    canvas.check_format(out)
    for name, target in (("FER", options.target_fer), ("BER", options.target_ber)):
        if not 0 < target < 1:
            raise SweepError(f"The target {name} must lie between 0 and 1; got {target}.")
    loaded = [_load(path) for path in paths]
    sources = dict(zip(_source_names([source.file for source in loaded]), loaded, strict=True))
    kind, *others = {next((c for c in _METRICS if c in s.rows[0]), "frames") for s in loaded}
    if others:
        raise SweepError(
            "Error rates, achievable rates, tap counts and delay profiles need separate plots."
        )
    metric = (options.metric or _METRICS[kind][0]).strip().lower()
    if metric not in _METRICS[kind]:
        known = " or ".join(_METRICS[kind]) or "left out"
        raise SweepError(f"For these results, --metric must be {known}; got {options.metric!r}.")
    if options.snr_db and metric != "power":
        raise SweepError("--snr chooses the panels of --metric power, and goes with no other.")
    titles = {source.experiment.get("title") or "" for source in loaded}
    title = options.title if options.title is not None else titles.pop() if len(titles) == 1 else ""
    draw = {"frames": _error_rates, "rate": _rates}.get(kind, _statistics)
    axes = draw(sources, title, options._replace(metric=metric))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SweepError(f"Cannot write {out}: {error.strerror}.") from None
    canvas.save(axes, out)
    print(f"Saved {out}")
