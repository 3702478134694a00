"""Which new counts of saved batches pass for the same link."""

import pytest

from sionna_qadc.sweep.counts import Counts, Point, Record
from sionna_qadc.sweep.runner.repeat import agree, witnesses


def batches(*errors):
    return [Counts(128, frames, 128 * 336, bits) for frames, bits in errors]


SAVED = batches((128, 6000), (60, 1800), (40, 1100))
SATURATED = batches((128, 6000))


@pytest.mark.parametrize(
    ("saved", "again", "same_release", "upgraded"),
    [
        (SAVED, batches((128, 6090), (61, 1720), (38, 1150)), True, True),
        (SAVED, batches((128, 5500), (45, 1300), (28, 800)), False, True),
        (SAVED, batches((128, 6300), (75, 2300), (52, 1500)), False, False),
        (SAVED, batches((100, 3500), (15, 400), (5, 100)), False, False),
        (SAVED, batches((128, 6000), (40, 1100), (60, 1800)), False, False),
        (SATURATED, batches((128, 6130)), True, True),
        (SATURATED, batches((128, 6700)), False, False),
        (SATURATED, batches((128, 3000)), False, False),
        (batches((0, 0)), batches((1, 12)), True, True),
        (batches((0, 0)), batches((5, 70)), False, False),
        (SATURATED, [Counts(128, 128, 128 * 337, 6000)], False, False),
    ],
)
def test_rounding_passes_and_improvement_only_with_an_upgrade(saved, again, same_release, upgraded):
    assert agree(saved, again, upgraded=False) == same_release
    assert agree(saved, again, upgraded=True) == upgraded


def test_witnesses_come_from_the_waterfall():
    counts = batches((0, 0), (127, 5000), (128, 6000), (3, 9), (70, 900), (20, 200))
    records = [Record(Point("a", 0.0), *entry) for entry in enumerate(counts)]
    assert [record.batch for record in witnesses(records)] == [2, 4, 5, 3]
