"""The ``sionna-qadc`` command. Each subcommand imports what it needs, so that all start quickly."""

import contextlib
import io
import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from sionna_qadc import __version__
from sionna_qadc.sweep.errors import SweepError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say("Note", record.getMessage())


@contextlib.contextmanager
def _one_line_messages() -> Iterator[None]:
    log, notes = logging.getLogger("sionna_qadc"), _Notes(logging.WARNING)
    log.addHandler(notes)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label that the terminal cannot show
        sys.stdout.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("Warning", message)
            yield
    except SweepError as error:
        _say("Error", error)
        raise typer.Exit(2) from None
    finally:
        log.removeHandler(notes)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Treats a job scheduler's SIGTERM as Ctrl-C."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        _say("Interrupted", "run the same command again to go on.")
        raise typer.Exit(130) from None
    finally:
        signal.signal(signal.SIGTERM, previous)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Error-rate sweeps of MIMO receivers with low-resolution ADCs.

    Start with: sionna-qadc sweep quickstart
    """


@app.command()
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
        Path | None, typer.Option(metavar="FILE", help="A measured channel: .mat, .npz or .npy.")
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="The taps' name in that file.")
    ] = None,
    axes: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Their axes, such as rx,tx,tap.")
    ] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Their sample rate.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="K", help="Start K local Dask workers.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask cluster.")
    ] = None,
) -> None:
    """Run an experiment, or go on with it; write results.csv and a plot."""
    with _one_line_messages(), _stoppable():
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
            workers=workers,
            scheduler=scheduler,
        )


@app.command("list")
def list_experiments() -> None:
    """List the bundled experiments."""
    from sionna_qadc.sweep.experiment.bundled import bundled, title_of

    files = bundled()
    for name, file in files.items():
        print(name.ljust(max(map(len, files)) + 1), title_of(file))


@app.command()
def show(name: Annotated[str, typer.Argument(help="A name from `list`.")]) -> None:
    """Print a bundled experiment, as a start for your own."""
    with _one_line_messages():
        from sionna_qadc.sweep.experiment.reading import find_bundled

        print(find_bundled(name).read_text(encoding="utf-8"), end="")


@app.command()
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
    with _one_line_messages():
        from sionna_qadc.sweep.report.overlay import overlay

        overlay(results, out, target_fer, title)
