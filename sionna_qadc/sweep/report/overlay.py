"""Draws the results of several folders in one plot, and compares them at a target FER."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.report.plots import canvas, folder, rates, statistics
from sionna_qadc.sweep.report.requirement import print_requirements
from sionna_qadc.sweep.results import Result, by_receiver
from sionna_qadc.sweep.storage.folder import TABLE, read_manifest
from sionna_qadc.sweep.storage.results import parse_results
from sionna_qadc.sweep.storage.table import read_table

Rows = list[dict[str, str]]


def _load(source: Path) -> tuple[Path, Rows, str]:
    """The table of a folder, or a table by itself, and the experiment's title if it is known."""
    file = source / TABLE if source.is_dir() else source
    manifest = read_manifest(source) if source.is_dir() else None
    if not (rows := read_table(file)):
        raise SweepError(f"{file} holds no results yet.")
    return file, rows, (manifest or {}).get("experiment", {}).get("title") or ""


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


def merge(sources: dict[str, list[Result]]) -> list[Result]:
    """All results; a name that two sources share gets the source's name, and so its own colour."""
    mixed = len({row.ebno_convention for rows in sources.values() for row in rows}) > 1
    names = Counter(name for rows in sources.values() for name in by_receiver(rows))
    merged = []
    for source, rows in sources.items():
        clash = any(names[row.receiver] > 1 for row in rows)
        for row in rows:
            notes = [source] * clash
            notes += [f"per {row.ebno_convention or 'unstated'} bit"] * mixed
            note = f" ({', '.join(notes)})" if notes else ""
            merged.append(replace(row, receiver=row.receiver + note, label=row.label + note))
    return merged


def overlay(sources: Sequence[Path], out: Path, target_fer: float, title: str | None) -> None:
    canvas.check_format(out)
    if not 0 < target_fer < 1:
        raise SweepError(f"The target FER must lie between 0 and 1; got {target_fer}.")
    files, tables, titles = zip(*map(_load, sources), strict=True)
    names = _source_names(files)
    title = title if title is not None else titles[0] if len(set(titles)) == 1 else ""
    kinds = {next((c for c in ("cdf", "power") if c in rows[0]), None) for rows in tables}
    if len(kinds) > 1:
        raise SweepError("Error rates, tap counts and power-delay profiles need separate plots.")
    if kinds == {None}:
        results = merge(dict(zip(names, map(parse_results, files, tables), strict=True)))
        tradeoff = folder.is_tradeoff(results)
        axes = (rates.complexity_axes if tradeoff else rates.fer_axes)(results, title)
        if not tradeoff:
            print_requirements(results, target_fer)
    else:
        try:
            rows = [
                row | {"channel": row["channel"] + f" ({name})" * (len(names) > 1)}
                for name, table in zip(names, tables, strict=True)
                for row in table
            ]
            axes = statistics.statistics_axes(rows, title)
        except (KeyError, ValueError) as error:
            raise SweepError(f"A table of channel statistics is damaged: {error!r}.") from None
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SweepError(f"Cannot write {out}: {error.strerror}.") from None
    canvas.save(axes, out)
    print(f"Saved {out}")
