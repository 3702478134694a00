"""Simulates batches on Dask workers, local or remote."""

import contextlib
import functools
import logging
import time
import warnings
from collections.abc import Iterator

import distributed

from sionna_qadc.sweep.counts import Record, SimulatorFactory, Task
from sionna_qadc.sweep.runner.connection import Connection
from sionna_qadc.sweep.runner.local_cluster import check_workers, local_cluster
from sionna_qadc.sweep.runner.parcel import Parcel
from sionna_qadc.sweep.runner.plan import Plan
from sionna_qadc.sweep.runner.pool import Pool
from sionna_qadc.sweep.runner.worker import Janitor, Job, Outcome, Remark, work

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.02
_RECOUNT_SECONDS = 1  # workers come and go


class ClusterPool(Pool):
    """Keeps every worker busy. Dask gives the task of a worker that dies to another."""

    def __init__(self, factory: SimulatorFactory, workers: int | None, address: str | None) -> None:
        super().__init__(factory)
        if workers:
            check_workers(workers)
        self._job = Job(Parcel(factory, remote=address is not None))
        self._local_workers, self._address = workers, address
        self._futures: set[distributed.Future] = set()
        self._cleanup = contextlib.ExitStack()
        self._heard: set[Remark] = set()
        self._idle = False

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @functools.cached_property
    def _cluster(self) -> Connection:
        target: str | distributed.LocalCluster | None = self._address
        if self._local_workers:
            target = self._cleanup.enter_context(local_cluster(self._local_workers))
        cluster = Connection(target)
        client, job = cluster.client, self._job

        def withdraw() -> None:
            client.cancel(list(self._futures))
            client.unregister_worker_plugin(job.name)

        self._cleanup.callback(cluster.close, withdraw)
        cluster.check_scheduler()
        cluster.count_workers()
        cluster.ask(client.register_plugin, Janitor(job.name, client.id))
        cluster.ask(client.register_plugin, job)
        return cluster

    def submit(self, task: Task) -> None:
        cluster = self._cluster
        future = cluster.ask(cluster.client.submit, work, self._job.name, task, pure=False)
        self._futures.add(future)

    def fill(self, plan: Plan) -> None:
        workers = self._cluster.count_workers()
        if not workers and not self._idle:
            log.warning("The cluster has no workers at present; waiting for some.")
        self._idle, workers = not workers, max(workers, 1)
        # A second task per worker hides the round trip, but is not worth a guess.
        while len(self._futures) < 2 * workers:
            if not (task := plan.take(workers, surplus=len(self._futures) < workers)):
                break
            self.submit(task)

    def finished(self) -> Iterator[Record]:
        deadline = time.monotonic() + _RECOUNT_SECONDS
        # `distributed.wait` needs a default client, which would replace the user's own.
        while not (done := [future for future in self._futures if future.done()]):
            if time.monotonic() > deadline:
                self._cluster.count_workers()  # a frozen scheduler shows only when it is asked
                break
            time.sleep(_POLL_SECONDS)
        for future in sorted(done, key=lambda future: future.status != "finished"):
            self._futures.remove(future)
            yield from self._receive(self._cluster.ask(future.result))

    def _receive(self, outcome: Outcome) -> list[Record]:
        for category, text in outcome.remarks:
            if (category, text) in self._heard:
                continue
            self._heard.add((category, text))
            if category is None:
                log.warning("%s", text)
            else:
                warnings.warn(text, category, stacklevel=1)
        if outcome.error:
            raise outcome.error
        if outcome.versions not in self.versions:
            self.versions.append(outcome.versions)
        return outcome.records
