"""A Ctrl-C stops a sweep, whatever becomes of the exception that it raises."""

import contextlib
import csv
import functools
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sionna_qadc.sweep.experiment.schema.kinds.statistics import Statistics
from sionna_qadc.sweep.runner.collect import collect
from sionna_qadc.sweep.runner.pool import Pool
from sionna_qadc.sweep.runner.statistics import run_statistics
from tests.sweep import coins

pytestmark = pytest.mark.usefixtures("no_plots", "as_in_the_command")
SIGNALS = (signal.SIGINT, signal.SIGTERM)


@pytest.fixture
def as_in_the_command():
    before = {number: signal.signal(number, signal.default_int_handler) for number in SIGNALS}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def reported(monkeypatch):
    """The kinds of exception that reach Python's own hook."""
    kinds = []
    monkeypatch.setattr(sys, "unraisablehook", lambda dropped: kinds.append(dropped.exc_type))
    return kinds


def in_a_finalizer(number=signal.SIGINT):
    class Doomed:
        def __del__(self):
            signal.raise_signal(number)

    Doomed()


def swallowed(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


def in_an_import(number):
    swallowed(number)
    raise ImportError("initialization failed")


class Unlucky(Pool):
    """Calls ``mishap`` while it simulates the fourth record."""

    def __init__(self, mishap):
        super().__init__(functools.partial(coins.Coins, 1))
        self.mishap, self.count = mishap, 0

    def finished(self):
        for record in super().finished():
            self.count += 1
            if self.count == 4:
                self.mishap()
            yield record


@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize(
    ("arrive", "saved"), [(in_a_finalizer, 4), (swallowed, 4), (in_an_import, 3)]
)
def test_the_sweep_stops_and_can_go_on(tmp_path, reported, number, arrive, saved):
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        collect(coins.make_sweep(), Unlucky(lambda: arrive(number)), tmp_path)
    assert not reported and sys.unraisablehook is hook
    assert signal.getsignal(number) is signal.default_int_handler
    assert len((tmp_path / "batches.jsonl").read_text().splitlines()) == saved
    with open(tmp_path / "results.csv") as file:
        assert "unfinished" in {row["stopped_by"] for row in csv.DictReader(file)}
    assert coins.run(tmp_path) == coins.expected()


def test_a_sweep_that_waits_for_workers_stops(tmp_path):
    class Idle(Pool):
        def finished(self):
            assert len(self._tasks) == 1, "The sweep has gone on."
            in_a_finalizer()
            return iter(())

    with pytest.raises(KeyboardInterrupt):
        collect(coins.make_sweep(), Idle(None), tmp_path)


def test_the_caller_hears_of_one_that_arrives_as_the_pool_closes(tmp_path):
    class Closing(Pool):
        def __exit__(self, *_):
            in_a_finalizer()

    with pytest.raises(KeyboardInterrupt):
        collect(coins.make_sweep(), Closing(functools.partial(coins.Coins, 1)), tmp_path)
    assert coins.counts_of(collect(coins.make_sweep(), Pool(None), tmp_path)) == coins.expected()


def test_other_failures_of_finalizers_are_reported_and_stop_nothing(tmp_path, reported):
    class Faulty:
        def __del__(self):
            raise ValueError

    results = collect(coins.make_sweep(), Unlucky(Faulty), tmp_path)
    assert coins.counts_of(results) == coins.expected()
    assert reported == [ValueError]


def test_a_handler_of_the_user_stays_in_charge(tmp_path):
    heard = []
    signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    results = collect(coins.make_sweep(), Unlucky(in_a_finalizer), tmp_path)
    assert coins.counts_of(results) == coins.expected()
    assert heard == [signal.SIGINT]


def test_a_sweep_runs_outside_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(coins.run, tmp_path).result() == coins.expected()


def test_channel_statistics_stop(tmp_path, monkeypatch):
    drawn = []

    class Powers:
        def first(self, count):
            for number in range(count):
                drawn.append(number)
                in_a_finalizer()
                yield np.ones(3)

    monkeypatch.setattr("sionna_qadc.sweep.runner.statistics.simulation", lambda *_: Powers())
    experiment = Statistics.model_validate(
        {"kind": "tap-counts", "num_draws": 50, "channel": [{"model": "awgn"}]}
    )
    with pytest.raises(KeyboardInterrupt):
        run_statistics(experiment, [None], tmp_path, "Taps", progress=False)
    assert drawn == [0]
