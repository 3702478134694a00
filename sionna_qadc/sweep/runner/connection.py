"""A client of a Dask scheduler that never waits for ever, and that words its failures."""

import contextlib
import pkgutil
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any, TypeVar

import distributed

from sionna_qadc import __version__
from sionna_qadc.sweep.errors import SweepError

T = TypeVar("T")
_CONNECT_SECONDS = 10
_ANSWER_SECONDS = 300  # enough to send the largest channel file to every worker
_GOODBYE_SECONDS = 3
_LOST = (CancelledError, distributed.comm.CommClosedError)
_GO_ON = "Finished batches are saved; run the same command again to go on."
# Asked with the standard library alone, so that a machine without the package can answer.
_VERSION = (pkgutil.resolve_name, "sionna_qadc:__version__")


def _in_background(function: Callable[[], T], seconds: float) -> Future[T]:
    """Waits that long for ``function``. One that hangs does not keep the process alive."""
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    wait([future], seconds)
    return future


def _check_version(who: str, found: object) -> None:
    if found != __version__:
        has = f"has sionna-qadc {found}" if isinstance(found, str) else "cannot import sionna-qadc"
        raise SweepError(f"{who} {has}. Install sionna-qadc {__version__} on the cluster too.")


class Connection:
    """``client`` must be used through ``ask``."""

    def __init__(self, target: str | distributed.LocalCluster | None) -> None:
        try:
            self.client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SweepError(f"Cannot reach a Dask scheduler at {target}: {error}") from None
        self._checked: set[str] = set()

    def ask(self, function: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        answer = _in_background(lambda: function(*args, **kwargs), _ANSWER_SECONDS)
        if not answer.done():
            raise SweepError(f"The Dask cluster has not answered for {_ANSWER_SECONDS} s. {_GO_ON}")
        try:
            return answer.result()
        except distributed.KilledWorker:
            raise SweepError(
                "One batch has killed several workers in a row, most likely for lack of memory. "
                "Use fewer workers or a smaller `batch_size`."
            ) from None
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, _LOST):
                raise
            raise SweepError(f"Lost the connection to the Dask scheduler. {_GO_ON}") from None

    def check_scheduler(self) -> None:
        """Refuses a scheduler without this version of the package."""
        try:
            found = self.ask(self.client.run_on_scheduler, *_VERSION)
        except (ImportError, AttributeError) as error:
            found = error
        _check_version("The scheduler", found)

    def count_workers(self) -> int:
        """Also refuses any new worker without this version of the package."""
        workers = self.ask(self.client.nthreads)
        if new := [address for address in workers if address not in self._checked]:
            answers = self.ask(self.client.run, *_VERSION, workers=new, on_error="return")
            for address, found in answers.items():
                if not isinstance(found, OSError):  # or else it has just left
                    _check_version(f"The worker at {address}", found)
                    self._checked.add(address)
        return len(workers)

    def close(self, last_words: Callable[[], object]) -> None:
        def close() -> None:
            with contextlib.suppress(Exception):
                if self.client.status == "running":
                    last_words()
            self.client.close()

        if not _in_background(close, _GOODBYE_SECONDS).done():
            self.client.status = "closed"  # or Python would try again as it exits
