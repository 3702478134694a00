"""Real Dask workers, on this machine's loopback address."""

import functools
import logging
import os
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.runner.choose import make_pool
from sionna_qadc.sweep.runner.collect import collect
from tests.sweep import coins

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.usefixtures("no_plots")


def own_cluster():
    """As a user might start it: workers with several threads."""
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )


def test_two_workers_of_which_one_is_killed(tmp_path, wait_for):
    from sionna_qadc.sweep.runner.local_cluster import usable_cores

    trim = os.getenv("MALLOC_TRIM_THRESHOLD_")
    out, journal = tmp_path / "out", tmp_path / "out" / "batches.jsonl"
    with ThreadPoolExecutor(1) as thread:
        sweep = thread.submit(coins.run, out, pause=0.04, notes=tmp_path, workers=2)
        wait_for(lambda: sweep.done() or len(list(tmp_path.glob("*.built"))) == 2)
        wait_for(lambda: sweep.done() or journal.exists())
        workers = [psutil.Process(int(file.stem)) for file in tmp_path.glob("*.built")]
        hosts = {
            connection.laddr.ip
            for process in [psutil.Process(), *workers]
            for connection in process.net_connections("tcp")
            if connection.status == "LISTEN"
        }
        assert not sweep.done()
        os.kill(workers[0].pid, signal.SIGKILL)
        assert sweep.result() == coins.expected()
    assert hosts == {"127.0.0.1"}
    # One line a process: each built its simulator once, with its share of the cores.
    threads = {file.read_text() for file in tmp_path.glob("*.built")}
    assert threads == {f"{max(1, usable_cores() // 2)} {trim}\n"}
    assert not any(worker.is_running() for worker in workers)
    assert "TF_NUM_INTRAOP_THREADS" not in os.environ


def test_workers_end_with_a_killed_run_which_then_resumes(tmp_path, start_coins, wait_for):
    process = start_coins(tmp_path, 2)
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()

    def ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(ended, children)))
    assert coins.run(tmp_path) == coins.expected()


def test_an_existing_cluster_is_left_as_it_was(tmp_path):
    with own_cluster() as cluster:
        for seed in (1, 2):
            options = {"seed": seed, "min_fer": 0.05}
            counts = coins.run(tmp_path / str(seed), scheduler=cluster.scheduler_address, **options)
            assert counts == coins.expected(**options)
        assert len(cluster.scheduler.workers) == 2
        assert not [name for name in cluster.scheduler.worker_plugins if "qadc" in name]


def test_own_links_on_workers_with_several_threads(tmp_path):
    from tests.sweep.simulation.test_own_links import BPSK, sweep

    links = {"class": BPSK, "function": lambda: BPSK(0.5)}
    with own_cluster() as cluster:
        address = cluster.scheduler_address
        sweep(links, [0, 6], tmp_path / "cluster", scheduler=address, max_frames=300)
        resumed = sweep(links, [0, 6], tmp_path / "cluster", scheduler=address)
    assert resumed == sweep(links, [0, 6], tmp_path / "alone")


def fail(error):
    raise error


@pytest.mark.parametrize("error", [SweepError("no such tap"), ZeroDivisionError("in a link")])
def test_a_workers_error_arrives_as_it_is(tmp_path, error):
    with own_cluster() as cluster, pytest.raises(type(error), match=str(error)):
        pool = make_pool(functools.partial(fail, error), None, cluster.scheduler_address)
        collect(coins.make_sweep(), pool, tmp_path)


def test_a_scheduler_that_goes_away(tmp_path, wait_for):
    with ThreadPoolExecutor(1) as thread:
        with own_cluster() as cluster:
            address = cluster.scheduler_address
            sweep = thread.submit(coins.run, tmp_path, pause=0.1, scheduler=address)
            wait_for(lambda: sweep.done() or (tmp_path / "batches.jsonl").exists())
        with pytest.raises(SweepError, match="Lost the connection"):
            sweep.result(60)
    assert coins.run(tmp_path) == coins.expected()


def test_an_unreachable_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr("sionna_qadc.sweep.runner.cluster._CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(SweepError, match=f"Cannot reach a Dask scheduler at {address}"):
            coins.run(tmp_path, scheduler=address)


def test_options_that_cannot_work(monkeypatch):
    with pytest.raises(SweepError, match="not both"):
        make_pool(None, 2, "tcp://127.0.0.1:1")
    with pytest.raises(SweepError, match="at least 1"):
        make_pool(None, 0, None)
    with pytest.raises(SweepError, match="Pass functions that build them"):
        make_pool(functools.partial(fail, threading.Lock()), 2, None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(SweepError, match=r"pip install 'dask\[distributed\]'"):
        make_pool(None, 2, None)
