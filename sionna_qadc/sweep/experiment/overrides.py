"""Options that replace keys of an experiment."""

import warnings
from pathlib import Path
from typing import Any

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.reading import check_argument
from sionna_qadc.sweep.experiment.schema.channel import Measured
from sionna_qadc.sweep.experiment.schema.experiment import Comparison, Count, Experiment, Seed
from sionna_qadc.sweep.experiment.schema.kinds.statistics import Statistics


def _given(kind: Any, **values: Any) -> dict[str, Any]:
    return {key: check_argument(key, kind, n) for key, n in values.items() if n is not None}


def _given_keys(measured: dict[str, Any]) -> dict[str, Any]:
    """The keys of a measured channel that are given; its file is found from the current folder."""
    given = {key: value for key, value in measured.items() if value is not None}
    if "file" in given:
        given["file"] = str(Path(given["file"]).expanduser().absolute())
    with warnings.catch_warnings(action="ignore"):  # alone, a rate may look implausible
        checked = check_argument("", Measured, given | {"model": "measured"})
    return {key: getattr(checked, key) for key in given}


def override(
    experiment: Experiment,
    seed: int | None,
    max_frames: int | None,
    target_errors: int | None,
    **measured: Any,
) -> Experiment:
    update = _given(Seed, seed=seed)
    limits = _given(Count, max_frames=max_frames, target_errors=target_errors)
    if isinstance(experiment, Comparison):
        stop = experiment.stop
        if not limits.keys() <= type(stop).model_fields.keys():
            raise SweepError("Achievable rates count no errors, so they take no error target.")
        update["stop"] = check_argument("", type(stop), stop.model_dump() | limits)
        channels = [experiment.channel]
    else:
        assert isinstance(experiment, Statistics)
        if target_errors is not None:
            raise SweepError("Channel statistics count no errors, so they take no error target.")
        update["num_draws"] = limits.get("max_frames", experiment.num_draws)
        channels = experiment.channel
    if measured := _given_keys(measured):
        if sum(isinstance(channel, Measured) for channel in channels) != 1:
            raise SweepError('A channel file needs an experiment with one `model = "measured"`.')
        channels = [
            c.model_copy(update=measured) if isinstance(c, Measured) else c for c in channels
        ]
        update["channel"] = channels[0] if isinstance(experiment, Comparison) else channels
    return experiment.model_copy(update=update)
