"""Turns a checked experiment into a sweep, and runs it."""

import functools
import logging
from pathlib import Path
from typing import Any

from sionna_qadc.sweep.counts import Curve
from sionna_qadc.sweep.experiment.measured import MeasuredFile, channel_identity, read_measured
from sionna_qadc.sweep.experiment.schema.experiment import ErrorRates, Statistics
from sionna_qadc.sweep.results import Result
from sionna_qadc.sweep.runner.choose import make_pool
from sionna_qadc.sweep.runner.collect import Sweep, collect
from sionna_qadc.sweep.runner.statistics import run_statistics
from sionna_qadc.sweep.simulation.startup import simulation
from sionna_qadc.sweep.storage.folder import Identity

log = logging.getLogger(__name__)


def sweep_of(experiment: ErrorRates, measured: MeasuredFile | None, title: str) -> Sweep:
    variants = experiment.variants
    shared = experiment.shared() | {"channel": channel_identity(experiment.channel, measured)}
    resolved = experiment.model_dump(mode="json", exclude={"receiver"})
    resolved["receiver"] = {each.name: each.settings.model_dump(mode="json") for each in variants}
    return Sweep(
        title=title,
        curves=[
            Curve(each.name, tuple(each.settings.ebno_db or ()), each.label, each.adc.name)
            for each in variants
        ],
        rule=experiment.stop.rule,
        identity=Identity(shared, {each.name: each.identity() for each in variants}),
        settings=resolved,
        ebno_convention=experiment.link.ebno_convention,
    )


def launch(
    experiment: ErrorRates | Statistics,
    file: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    *,
    progress: bool,
) -> list[Result] | list[dict[str, Any]]:
    title = experiment.title or file.stem
    results: list[Result] | list[dict[str, Any]]
    if isinstance(experiment, Statistics):
        if workers not in (None, 1) or scheduler:
            log.warning("Channel statistics are quick, and are drawn without workers.")
        files = [read_measured(channel, file) for channel in experiment.channel]
        results = run_statistics(experiment, files, out, title, progress=progress)
    else:
        measured = read_measured(experiment.channel, file)
        arguments = ("experiment", "ExperimentSimulator", experiment, measured)
        pool = make_pool(functools.partial(simulation, *arguments), workers, scheduler)
        results = collect(sweep_of(experiment, measured, title), pool, out, progress=progress)
    if progress:
        print(f"Saved in {out}")
    return results
