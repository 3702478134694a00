"""A point's total is the shortest prefix of batches that meets the stop rule, in any order."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sionna_qadc.sweep.counts import Counts, Curve, Point, Record
from sionna_qadc.sweep.runner.plan import Plan
from sionna_qadc.sweep.simulation import seeds
from tests.sweep import coins


@given(
    order=st.randoms(use_true_random=False),
    workers=st.integers(1, 6),
    max_frames=st.integers(1, 200),
    target_errors=st.integers(1, 40),
    min_fer=st.sampled_from([None, 0.0, 0.05, 0.3]),
)
def test_totals_do_not_depend_on_workers_or_order(order, workers, **rule):
    sweep = coins.make_sweep(**rule)
    plan, running = Plan(sweep.curves, sweep.rule), []
    while not plan.finished:
        while len(running) < workers and (task := plan.take(workers)):
            running.append(task)
        for record in coins.Coins(1).run(running.pop(order.randrange(len(running)))):
            plan.add(record)
            plan.add(record)  # as after a worker's death, which repeats a task
    assert coins.counts_of(sweep.report.rows(plan.totals())) == coins.expected(**rule)
    done, total = plan.progress()
    assert done == total == len(coins.expected(**rule))


@pytest.mark.parametrize("min_fer", [None, 0.1])
def test_one_process_simulates_nothing_that_does_not_count(min_fer):
    sweep = coins.make_sweep(min_fer=min_fer)
    plan, frames = Plan(sweep.curves, sweep.rule), 0
    while task := plan.take():
        for record in coins.Coins(1).run(task):
            plan.add(record)
            frames += record.counts.frames
    assert frames == sum(counts[0] for counts in coins.expected(min_fer=min_fer).values())


def test_points_share_a_batch():
    sweep = coins.make_sweep()
    task = Plan(sweep.curves, sweep.rule).take()
    assert (task.batch, len(task.points)) == (0, 8)


@pytest.mark.parametrize(
    ("target_errors", "tasks"), [(999, [(0, 8), (1, 8)]), (5, [(0, 4), (0, 4)])]
)
def test_workers_split_a_batch_only_if_the_next_may_be_surplus(target_errors, tasks):
    sweep = coins.make_sweep(target_errors=target_errors)
    plan = Plan(sweep.curves, sweep.rule)
    assert [(task.batch, len(task.points)) for task in (plan.take(2), plan.take(2))] == tasks


def test_a_fer_equal_to_the_floor_does_not_end_the_curve():
    rule = dataclasses.replace(coins.RULE, batch_size=100, max_frames=100, min_fer=0.07)
    plan = Plan([Curve("a", (0.0, 1.0, 2.0), "a")], rule)
    plan.add(Record(Point("a", 0.0), 0, Counts(100, 7, 100, 7)))
    assert plan.take().points == (Point("a", 1.0),)
    plan.add(Record(Point("a", 1.0), 0, Counts(100, 6, 100, 6)))
    assert plan.finished


def test_seeds_are_distinct_and_fill_tensorflows_key():
    drawn = [seeds.setup_seed(s) for s in (0, 1)]
    for seed, batch in np.ndindex(2, 50):
        drawn += [
            seeds.frame_seed(seed, batch),
            *(seeds.channel_seed(seed, batch, n) for n in (0, 1)),
        ]
    assert len({value >> 128 for value in drawn}) == len(drawn)


def test_seeds_stay_as_saved_folders_know_them():
    derived = seeds.setup_seed(1), seeds.channel_seed(1, 2, 3), seeds.frame_seed(1, 2)
    assert [value % 10**9 for value in derived] == [112081504, 700186757, 935574216]
