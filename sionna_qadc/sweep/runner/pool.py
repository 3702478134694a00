"""Where batches are simulated: by default in this process."""

import functools
from collections.abc import Iterator
from typing import Self

from sionna_qadc.sweep.counts import Record, Simulator, SimulatorFactory, Task
from sionna_qadc.sweep.runner.plan import Plan


class Pool:
    """Runs one task at a time. Nothing is built before the first task."""

    def __init__(self, factory: SimulatorFactory) -> None:
        self._factory = factory
        self._tasks: list[Task] = []
        self.versions: list[dict[str, str]] = []  # of the packages on any workers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    @functools.cached_property
    def _simulator(self) -> Simulator:
        return self._factory()

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def fill(self, plan: Plan) -> None:
        """Takes as many tasks from ``plan`` as there is room for."""
        if task := plan.take():
            self.submit(task)

    def finished(self) -> Iterator[Record]:
        """Waits a while for records; there may be none."""
        return self._simulator.run(self._tasks.pop())

    def repeat(self, record: Record) -> Record:
        """Simulates a batch again, while nothing else runs."""
        self.submit(Task(record.batch, record.counts.frames, (record.point,)))
        while not (records := list(self.finished())):
            pass
        return records[0]
