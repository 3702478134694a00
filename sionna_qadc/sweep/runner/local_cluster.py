"""Dask workers on this machine, which share its cores and listen on its loopback address."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator

import dask.config
import dask.system
import distributed
import distributed.system

from sionna_qadc.sweep.errors import SweepError

log = logging.getLogger(__name__)
_WORKER_BYTES = 2**29  # about what TensorFlow takes before it does anything
_WORKERS_PER_CORE = 8
_THREAD_VARIABLES = (
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)
_SETTINGS = {
    # Dask's default has malloc give memory back at once, so every batch would fault it in again.
    "distributed.nanny.pre-spawn-environ": {},
    # Measurements for a dashboard, which take time from the workers' cores.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
}


class _IgnoreInterrupt(distributed.WorkerPlugin):
    """Ctrl-C reaches every process of a terminal; only the one that saves should act on it."""

    def setup(self, worker: distributed.Worker) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def usable_cores() -> int:
    """The cores that affinity and container limits leave to this process."""
    return dask.system.cpu_count()


def check_workers(workers: int) -> None:
    """Refuses a number that could only bring the machine to its knees."""
    cores, memory = usable_cores(), distributed.system.MEMORY_LIMIT
    limit = max(2, cores, min(_WORKERS_PER_CORE * cores, memory // _WORKER_BYTES))
    if workers > limit:
        raise SweepError(
            f"`workers` must be at most {limit} on this machine, which has {cores} cores and "
            f"{memory / 2**30:.0f} GiB for them. More than {cores} are no faster."
        )


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Workers must inherit these: they import the user's script before Dask could set any."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[distributed.LocalCluster]:
    cores = usable_cores()
    if workers > cores:
        log.warning("%d workers on %d cores will be no faster than %d.", workers, cores, cores)
    threads = dict.fromkeys(_THREAD_VARIABLES, str(max(1, cores // workers)))
    with (
        _environment(threads | {"TF_FORCE_GPU_ALLOW_GROWTH": "true"}),
        dask.config.set(_SETTINGS),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",  # without one, Dask would take a fixed port
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            memory_limit=0,  # Dask would pause a worker that holds no data it could free
            silence_logs=logging.CRITICAL,
            plugins=[_IgnoreInterrupt()],
        ) as cluster,
    ):
        yield cluster
