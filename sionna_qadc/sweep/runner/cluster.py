"""Simulates batches on Dask workers, local or remote."""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Self

import cloudpickle
import distributed

from sionna_qadc import __version__
from sionna_qadc.sweep.counts import Record, Simulator, SimulatorFactory, Task
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.runner.local_cluster import local_cluster
from sionna_qadc.sweep.runner.plan import Plan
from sionna_qadc.sweep.runner.pool import Pool

log = logging.getLogger(__name__)
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_RECOUNT_SECONDS = 1  # workers come and go
_LOST = (CancelledError, distributed.comm.CommClosedError)
# Sionna has one random generator per process, so a worker runs one batch at a time.
_one_at_a_time = threading.Lock()


class _Job(distributed.WorkerPlugin):
    """Brings the experiment to every worker, also to later ones, and keeps its compiled links."""

    def __init__(self, factory: SimulatorFactory) -> None:
        self.name = f"sionna-qadc-{uuid.uuid4().hex}"
        self.version = __version__
        self.simulator: Simulator | None = None
        try:
            self.factory = cloudpickle.dumps(factory)
        except Exception as error:
            raise SweepError(
                f"The links cannot be sent to workers ({error}). Pass functions that build them."
            ) from None


def _work(name: str, task: Task) -> list[Record] | SweepError:
    job = distributed.get_worker().plugins.get(name)
    if not isinstance(job, _Job):  # also for a spare task whose sweep has ended
        return SweepError("A worker does not have the experiment. Is sionna-qadc installed there?")
    if job.version != __version__:
        return SweepError(
            f"A worker has sionna-qadc {__version__}, and this machine {job.version}. "
            "Install the same version on both."
        )
    with _one_at_a_time:
        try:
            if job.simulator is None:
                job.simulator = cloudpickle.loads(job.factory)()
            return list(job.simulator.run(task))
        except SweepError as error:
            return error  # raised, Dask would print its traceback


class ClusterPool(Pool):
    """Keeps every worker busy. Dask gives the task of a worker that dies to another."""

    def __init__(self, factory: SimulatorFactory, workers: int | None, address: str | None) -> None:
        self._job = _Job(factory)
        self._local_workers, self._address = workers, address
        self._futures: set[distributed.Future] = set()
        self._cleanup = contextlib.ExitStack()
        self._client: distributed.Client | None = None
        self._idle = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _connect(self) -> distributed.Client:
        if self._client is not None:
            return self._client
        target: str | distributed.LocalCluster | None = self._address
        if self._local_workers:
            target = self._cleanup.enter_context(local_cluster(self._local_workers))
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SweepError(f"Cannot reach a Dask scheduler at {target}: {error}") from None
        self._cleanup.callback(self._disconnect, client)
        try:
            client.register_plugin(self._job)
        except ImportError as error:
            raise SweepError(f"Install sionna-qadc on the cluster too: {error}.") from None
        self._client = client
        return client

    def _disconnect(self, client: distributed.Client) -> None:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel(list(self._futures))
                client.unregister_worker_plugin(self._job.name)
        client.close()

    @contextlib.contextmanager
    def _talking(self) -> Iterator[distributed.Client]:
        client = self._connect()
        try:
            yield client
        except distributed.KilledWorker:
            raise SweepError(
                "One batch has killed several workers in a row, most likely for lack of memory. "
                "Use fewer workers or a smaller `batch_size`."
            ) from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, _LOST):
                raise
            raise SweepError(
                "Lost the connection to the Dask scheduler. Finished batches are saved; run the "
                "same command again to go on."
            ) from None

    def submit(self, task: Task) -> None:
        with self._talking() as client:
            self._futures.add(client.submit(_work, self._job.name, task, pure=False))

    def fill(self, plan: Plan) -> None:
        with self._talking() as client:
            workers = len(client.nthreads())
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
                break
            time.sleep(_POLL_SECONDS)
        for future in sorted(done, key=lambda future: future.status != "finished"):
            self._futures.remove(future)
            with self._talking():
                outcome = future.result()
            if isinstance(outcome, SweepError):
                raise outcome
            yield from outcome
