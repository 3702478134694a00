"""``sionna-qadc plot``."""

from pathlib import Path
from typing import Annotated

import typer

from sionna_qadc.cli.messages import one_line_messages


def plot(
    results: Annotated[list[Path], typer.Argument(help="Results folders, or their CSV files.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .pdf or .svg.")] = Path(
        "plot.png"
    ),
    target_fer: Annotated[
        float, typer.Option(metavar="FER", help="Report the Eb/N0 that reaches this FER.")
    ] = 0.01,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The plot's title.")] = None,
) -> None:
    """Overlay results in one plot, and report the Eb/N0 for a target FER."""
    with one_line_messages():
        from sionna_qadc.sweep.report.overlay import overlay

        overlay(results, out, target_fer, title)
