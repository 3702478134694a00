"""Shows how far a sweep has come."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, track

from sionna_qadc.sweep.runner.plan import Plan

T = TypeVar("T")
_LOG_SECONDS = 60  # between lines of progress in a log file


@contextlib.contextmanager
def progress_bar(plan: Plan, enabled: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that shows the plan's state: as a bar, or as occasional log lines."""
    if not enabled or plan.finished:
        yield lambda: None
        return
    console = Console(stderr=True)
    columns = (BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn())
    live = console.is_terminal or console.is_jupyter
    bar = Progress(*columns, console=console, disable=not live, refresh_per_second=2)
    task, logged_at = bar.add_task(""), -float("inf")

    def show() -> None:
        nonlocal logged_at
        done, total = plan.progress()
        tallies = [tally for _, tally in plan.wanted()]
        text = (
            f"{done / total:.0%}, {sum(tally.finished for tally in tallies)} of {total} points, "
            f"{sum(tally.total.frames for tally in tallies):,} frames"
        )
        bar.update(task, completed=done, total=total, description=text)
        if not live and time.monotonic() - logged_at > _LOG_SECONDS:
            console.print(text, highlight=False)
            logged_at = time.monotonic()

    with bar if live else contextlib.nullcontext():
        show()
        yield show


def tracked(items: Iterable[T], total: int, enabled: bool) -> Iterable[T]:
    """``items``, with a bar in a terminal."""
    console = Console(stderr=True)
    if not (enabled and console.is_terminal):
        return items
    return track(items, "", total, console=console, transient=True)
