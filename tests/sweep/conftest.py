import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def no_plots(monkeypatch):
    for name in ("save_plots", "save_rate_plots"):
        monkeypatch.setattr(f"sionna_qadc.sweep.report.plots.folder.{name}", lambda *_: None)


@pytest.fixture
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait


@pytest.fixture
def start_coins(wait_for):
    """Starts a slow sweep in a process group of its own, and returns once some points count."""
    processes = []

    def start(out, *workers, pause=0.2):
        command = [sys.executable, "-m", "tests.sweep.coins", out, pause, *workers]
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=ROOT,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        processes.append(process)
        journal = out / "batches.jsonl"
        wait_for(
            lambda: (
                process.poll() is not None
                or (journal.exists() and journal.read_text().count('"batch": 0,') >= 3)
            )
        )
        assert process.poll() is None, process.stderr.read()
        return process

    yield start
    for process in processes:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stderr.close()
