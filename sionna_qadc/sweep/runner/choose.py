"""Chooses where a sweep runs. Dask is imported only if it is wanted."""

from sionna_qadc.sweep.counts import SimulatorFactory
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.runner.pool import Pool


def make_pool(factory: SimulatorFactory, workers: int | None, scheduler: str | None) -> Pool:
    if workers is not None and scheduler is not None:
        raise SweepError("Give `workers` or `scheduler`, not both: a cluster has its own workers.")
    if workers is not None and (type(workers) is not int or workers < 1):
        raise SweepError(f"`workers` must be a whole number of at least 1; got {workers!r}.")
    if scheduler is None and workers in (None, 1):
        return Pool(factory)
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise SweepError(
            "Workers need Dask. Install it with: pip install 'dask[distributed]'"
        ) from None
    from sionna_qadc.sweep.runner.cluster import ClusterPool

    return ClusterPool(factory, workers, scheduler)
