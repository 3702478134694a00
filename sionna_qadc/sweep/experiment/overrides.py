"""Options that replace keys of an experiment."""

from pathlib import Path
from typing import Any

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.reading import check_argument
from sionna_qadc.sweep.experiment.schema.channel import Measured
from sionna_qadc.sweep.experiment.schema.experiment import Count, ErrorRates, Seed, Statistics


def _given(kind: Any, **values: Any) -> dict[str, Any]:
    return {key: check_argument(key, kind, n) for key, n in values.items() if n is not None}


def _given_keys(measured: dict[str, Any]) -> dict[str, Any]:
    """The keys of a measured channel that are given; its file is found from the current folder."""
    given = {key: value for key, value in measured.items() if value is not None}
    if "file" in given:
        given["file"] = str(Path(given["file"]).expanduser().absolute())
    checked = check_argument("", Measured, given | {"model": "measured"})
    return {key: getattr(checked, key) for key in given}


def override(
    experiment: ErrorRates | Statistics,
    seed: int | None,
    max_frames: int | None,
    target_errors: int | None,
    **measured: Any,
) -> ErrorRates | Statistics:
    update = _given(Seed, seed=seed)
    limits = _given(Count, max_frames=max_frames, target_errors=target_errors)
    if isinstance(experiment, ErrorRates):
        update["stop"] = experiment.stop.model_copy(update=limits)
        channels = [experiment.channel]
    else:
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
        update["channel"] = channels[0] if isinstance(experiment, ErrorRates) else channels
    return experiment.model_copy(update=update)
