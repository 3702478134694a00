"""``sionna-qadc show``."""

from typing import Annotated

import typer

from sionna_qadc.cli.messages import one_line_messages


def show(name: Annotated[str, typer.Argument(help="A name from `list`.")]) -> None:
    """Print a bundled experiment, as a start for your own."""
    with one_line_messages():
        from sionna_qadc.sweep.experiment.reading import find_bundled

        print(find_bundled(name).read_text(encoding="utf-8"), end="")
