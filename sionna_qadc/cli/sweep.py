"""``sionna-qadc sweep``."""

from pathlib import Path
from typing import Annotated

import typer

from sionna_qadc.cli.messages import one_line_messages, stoppable


def sweep(
    experiment: Annotated[str, typer.Argument(help="A TOML file, or a name from `list`.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Results folder; by default results/NAME.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="Another seed.")] = None,
    max_frames: Annotated[
        int | None, typer.Option(metavar="N", help="The most frames for a point.")
    ] = None,
    target_errors: Annotated[
        int | None, typer.Option(metavar="N", help="The frame errors that finish a point.")
    ] = None,
    channel_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A channel's file or folder.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The channel's name in that file.")
    ] = None,
    axes: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Its axes, such as rx,tx,tap.")
    ] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Its sample rate.")
    ] = None,
    delays: Annotated[
        str | None, typer.Option(metavar="NAME", help="The name of its paths' delays.")
    ] = None,
    center_frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="The frequency that becomes the link's zero.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="K", help="Start K local Dask workers.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None,
) -> None:
    """Run an experiment, or go on with it; write results.csv and a plot."""
    with one_line_messages(), stoppable():
        from sionna_qadc.sweep.api import run_experiment

        run_experiment(
            experiment,
            out,
            seed=seed,
            max_frames=max_frames,
            target_errors=target_errors,
            channel_file=channel_file,
            variable=variable,
            axes=axes,
            sample_rate=sample_rate,
            delays=delays,
            center_frequency=center_frequency,
            workers=workers,
            scheduler=scheduler,
        )
