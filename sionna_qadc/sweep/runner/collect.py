"""Runs the batches that a plan asks for and saves each as it arrives."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sionna_qadc.sweep.counts import Curve, Point, Record, StopRule
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.report.display import print_results
from sionna_qadc.sweep.results import Result
from sionna_qadc.sweep.runner.plan import Plan, results_of
from sionna_qadc.sweep.runner.pool import Pool
from sionna_qadc.sweep.runner.progress import progress_bar
from sionna_qadc.sweep.storage.folder import TABLE, Identity, open_folder
from sionna_qadc.sweep.storage.journal import Journal
from sionna_qadc.sweep.storage.results import write_results

log = logging.getLogger(__name__)
_TABLE_SECONDS = 30  # how stale results.csv may get while a sweep runs


@dataclass(frozen=True)
class Sweep:
    """Everything about a sweep but how its batches are simulated."""

    title: str
    curves: list[Curve]
    rule: StopRule
    identity: Identity
    settings: dict[str, Any]  # for the record
    ebno_convention: str = ""
    verify: bool = False  # the identity is incomplete, so repeat saved batches before adding any


def collect(sweep: Sweep, pool: Pool, out: Path, *, progress: bool = False) -> list[Result]:
    """Completes the sweep in the folder ``out``. However it ends, it leaves a table and a plot."""
    plan = Plan(sweep.curves, sweep.rule)
    with open_folder(out, sweep.identity, sweep.settings) as journal:
        _resume(plan, journal)

        def save_table() -> list[Result]:
            results = results_of(plan, sweep.ebno_convention)
            write_results(out / TABLE, results)
            return results

        def report() -> list[Result]:
            from sionna_qadc.sweep.report.plots.folder import save_plots

            results = save_table()
            save_plots(out, results, sweep.title)
            if progress and results:
                print_results(results)
            return results

        started = False
        try:
            with contextlib.ExitStack() as stack:
                show = stack.enter_context(progress_bar(plan, progress))
                stack.enter_context(pool)
                if sweep.verify:
                    _verify(plan, journal, pool)
                for _ in _run(plan, journal, pool, save_table):
                    started = True
                    show()
        except KeyboardInterrupt:
            if results_of(plan, sweep.ebno_convention):
                report()
            raise
        except Exception:
            if started:
                with contextlib.suppress(SweepError):  # on a full disk, the first error says more
                    report()
            raise
        return report()


def _resume(plan: Plan, journal: Journal) -> None:
    others: set[Point] = set()
    for record in journal.read(warn=True):
        plan.add(record)
        if record.point not in plan:
            others.add(record.point)
    if others:
        log.warning(
            "%d saved points are not part of this run. They stay in %s, but not in the table.",
            len(others),
            journal.path,
        )


def _run(plan: Plan, journal: Journal, pool: Pool, save: Callable[[], object]) -> Iterator[Record]:
    saved_at = time.monotonic()
    while not plan.finished:
        pool.fill(plan)
        for record in pool.finished():
            journal.append(record)
            plan.add(record)
            yield record
        if time.monotonic() - saved_at > _TABLE_SECONDS:
            save()
            saved_at = time.monotonic()


def _verify(plan: Plan, journal: Journal, pool: Pool) -> None:
    """Simulates again the saved batch of each receiver that has the most bit errors."""
    names = {curve.receiver for curve in plan.curves}
    witnesses: dict[str, Record] = {}
    for record in journal.read():
        known = witnesses.get(record.point.receiver)
        if known is None or record.counts.bit_errors > known.counts.bit_errors:
            witnesses[record.point.receiver] = record
    for name, saved in witnesses.items():
        if name in names and (again := pool.repeat(saved)).counts != saved.counts:
            raise SweepError(
                f'{journal.path.parent} holds a different experiment: link "{name}" now gives '
                f"{again.counts.bit_errors} errors in {again.counts.bits} bits on a batch that was "
                f"saved with {saved.counts.bit_errors} in {saved.counts.bits}. If the link has "
                "changed, choose another name or folder. If not, let it draw from Sionna's "
                "`config` alone; if only the hardware has changed, pass verify=False."
            )
