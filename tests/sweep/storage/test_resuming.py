"""Nothing that was saved is lost or counted twice, however a run ends."""

import csv
import dataclasses
import errno
import fcntl
import functools
import json
import os
import re
import resource
import signal
from pathlib import Path

import pytest

from sionna_qadc import __version__
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.runner.collect import collect
from sionna_qadc.sweep.runner.pool import Pool
from sionna_qadc.sweep.storage.identity import Identity, difference
from sionna_qadc.sweep.storage.lock import locked
from tests.sweep import coins

pytestmark = pytest.mark.usefixtures("no_plots")


def saved(out):
    return (out / "batches.jsonl").read_bytes()


def table(out):
    with open(out / "results.csv") as file:
        return list(csv.DictReader(file))


def assert_no_batch_twice(out):
    records = [json.loads(line) for line in saved(out).splitlines()]
    keys = {(r["receiver"], r["ebno_db"], r["batch"], r["frames"]) for r in records}
    assert len(keys) == len(records)


def test_a_finished_sweep_builds_nothing(tmp_path):
    assert coins.run(tmp_path) == coins.expected()
    assert coins.counts_of(collect(coins.make_sweep(), Pool(None), tmp_path)) == coins.expected()


@pytest.mark.parametrize(
    "change",
    [
        {"target_errors": 45},
        {"max_frames": 1000},
        {"ebno_db": (0.0, 2.0, 4.0, 8.0, 12.0)},
        {"receivers": ("plain", "better", "best")},
    ],
)
def test_a_wider_sweep_adds_to_the_folder(tmp_path, change):
    coins.run(tmp_path)
    before = saved(tmp_path)
    assert coins.run(tmp_path, **change) == coins.expected(**change) != coins.expected()
    assert saved(tmp_path).startswith(before)
    assert_no_batch_twice(tmp_path)


def test_the_frame_cap_is_exact_whatever_the_folder_holds(tmp_path):
    for cap in (5, 37, 300, 1, 32, 37):
        counts = coins.run(tmp_path, max_frames=cap)
        assert counts == coins.expected(max_frames=cap)
        assert counts["better", 12.0][0] == cap
    assert_no_batch_twice(tmp_path)


def test_a_narrower_sweep_keeps_the_other_batches_and_their_settings(tmp_path, caplog):
    coins.run(tmp_path)
    before = saved(tmp_path)
    assert coins.run(tmp_path, receivers=("plain",)) == coins.expected(receivers=("plain",))
    assert "4 saved points are not part of this run" in caplog.text
    assert coins.run(tmp_path) == coins.expected()
    assert saved(tmp_path) == before


def test_sigkill_and_resume(tmp_path, start_coins):
    process = start_coins(tmp_path)
    with pytest.raises(SweepError, match=f"{tmp_path} is in use by another run"):
        coins.run(tmp_path)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    before = saved(tmp_path)
    assert coins.run(tmp_path) == coins.expected()
    assert saved(tmp_path).startswith(before) and saved(tmp_path) != before
    assert_no_batch_twice(tmp_path)


@pytest.mark.parametrize(
    ("stop", "workers"), [(signal.SIGINT, ()), (signal.SIGTERM, ()), (signal.SIGINT, (2,))]
)
def test_ctrl_c_leaves_a_table_and_a_plot(tmp_path, start_coins, stop, workers):
    process = start_coins(tmp_path, *workers)
    os.killpg(process.pid, stop)
    assert process.wait(60) == 130
    lines = [line for line in process.stderr.read().splitlines() if "no faster" not in line]
    assert len(lines) == 1 and "run the same command again" in lines[0], lines
    assert "unfinished" in {row["stopped_by"] for row in table(tmp_path)}
    assert (tmp_path / "fer.png").read_bytes().startswith(b"\x89PNG")
    assert coins.run(tmp_path) == coins.expected()


@pytest.mark.parametrize(("cut", "padding"), [(1, b""), (2, b""), (30, b""), (30, b"\0" * 4096)])
def test_a_torn_last_record(tmp_path, cut, padding):
    coins.run(tmp_path)
    whole = saved(tmp_path)
    (tmp_path / "batches.jsonl").write_bytes(whole[:-cut] + padding)
    assert coins.run(tmp_path) == coins.expected()
    assert saved(tmp_path) == whole


@pytest.mark.parametrize(
    "damage",
    [
        lambda line: b"\0\xff" + line[2:],
        lambda line: b"[]\n",
        lambda line: line.replace(b'"frame_errors": ', b'"frame_errors": 99'),
        lambda line: line.replace(b'"bits": ', b'"bits": -'),
    ],
)
def test_a_damaged_record_is_simulated_again(tmp_path, caplog, damage):
    coins.run(tmp_path)
    lines = saved(tmp_path).splitlines(keepends=True)
    lines[2] = damage(lines[2])
    (tmp_path / "batches.jsonl").write_bytes(b"".join(lines))
    assert coins.run(tmp_path) == coins.expected()
    assert "line 3, is damaged" in caplog.text
    assert len(saved(tmp_path).splitlines()) == len(lines) + 1


@pytest.mark.parametrize("room", [0, 50, 1000])
def test_a_full_disk_loses_nothing(tmp_path, room):
    coins.run(tmp_path, max_frames=32)
    before = saved(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room and len(before) + room, limits[1]))
    try:
        with pytest.raises(SweepError, match=r"Cannot write .*batches.jsonl: File too large"):
            coins.run(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved(tmp_path).startswith(before) and saved(tmp_path).endswith(b"\n")
    assert len(table(tmp_path)) == 8
    assert coins.run(tmp_path) == coins.expected()
    assert_no_batch_twice(tmp_path)


def test_a_full_disk_leaves_the_old_table_whole(tmp_path, monkeypatch):
    coins.run(tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SweepError, match=r"results.csv: No space left"):
        coins.run(tmp_path, target_errors=1)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("identity", "cause"),
    [
        (Identity({"seed": 2}, {"plain": {"gain": 0}}), "`seed` is 1 there and 2 here"),
        (Identity({"seed": 1}, {"plain": {}}), '"plain", `gain` is 0.0 there and the default here'),
        (Identity({"seed": 1}, {"best": {}}), "no receiver in common"),
    ],
)
def test_a_different_experiment_is_refused(tmp_path, identity, cause):
    coins.run(tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    other = dataclasses.replace(coins.make_sweep(), identity=identity)
    with pytest.raises(SweepError, match=f"{tmp_path} holds a different experiment: .*{cause}"):
        collect(other, Pool(functools.partial(coins.Coins, 1)), tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_an_experiment_that_failed_at_once_does_not_hold_the_folder(tmp_path):
    def broken():
        raise SweepError("no such channel")

    with pytest.raises(SweepError, match="no such channel"):
        collect(coins.make_sweep(seed=2), Pool(broken), tmp_path)
    assert coins.run(tmp_path) == coins.expected()


def test_nor_does_one_that_was_interrupted_at_once(tmp_path):
    def interrupted():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        collect(coins.make_sweep(seed=2), Pool(interrupted), tmp_path)
    assert coins.run(tmp_path) == coins.expected()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.csv", "someone's work", "cannot be resumed"),
        ("experiment.json", "{", "damaged or not from a sweep"),
        ("experiment.json", '{"format_version": 2}', "has results format 2"),
    ],
)
def test_foreign_files_are_not_overwritten(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(SweepError, match=message):
        coins.run(tmp_path)
    assert (tmp_path / name).read_text() == content


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SweepError, match="as a results folder"):
        coins.run(tmp_path / "file")


def test_the_manifest_keeps_every_set_of_versions(tmp_path, caplog, monkeypatch):
    coins.run(tmp_path)
    monkeypatch.setattr("sionna_qadc.__version__", "9.9")
    coins.run(tmp_path)
    manifest = json.loads((tmp_path / "experiment.json").read_text())
    assert (manifest["format_version"], manifest["seed"]) == (1, 1)
    assert [entry["sionna-qadc"] for entry in manifest["versions"]] == [__version__, "9.9"]
    assert {"sionna", "tensorflow", "keras"} < manifest["versions"][0].keys()
    assert "last run with other packages" in caplog.text


def test_a_folder_says_when_two_releases_have_added_to_it(tmp_path, caplog, monkeypatch):
    coins.run(tmp_path, max_frames=32)
    monkeypatch.setattr("sionna_qadc.__version__", "9.9")
    for cap, mixed in ((32, False), (64, True), (32, True)):
        caplog.clear()
        assert coins.run(tmp_path, max_frames=cap) == coins.expected(max_frames=cap)
        assert (f"two releases of sionna-qadc, {__version__} and 9.9" in caplog.text) == mixed


def test_none_is_not_the_default():
    assert difference({}, {"onset_db": None}) == "`onset_db` is the default there and null here"


def test_a_table_that_a_spreadsheet_holds_ends_no_sweep(tmp_path, caplog, monkeypatch):
    replace, plots = Path.replace, []

    def held(source, target):
        if target.name == "results.csv":
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr("sionna_qadc.sweep.runner.collect._TABLE_SECONDS", -1)
        patch.setattr(
            "sionna_qadc.sweep.report.plots.folder.save_plots", lambda *a: plots.append(a)
        )
        patch.setattr(Path, "replace", held)
        with pytest.raises(
            SweepError, match=r"results.csv: Permission denied. Every batch is saved"
        ):
            coins.run(tmp_path)
    assert caplog.text.count("The sweep goes on") == len(plots) == 1
    assert coins.counts_of(collect(coins.make_sweep(), Pool(None), tmp_path)) == coins.expected()


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("answer", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_dead_runs_lock_is_named(tmp_path, monkeypatch, answer):
    def flock(*_):
        raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr(fcntl, "flock", flock)
    with locked(tmp_path), pytest.raises(SweepError, match="in use") as refusal:
        coins.run(tmp_path)
    marker = Path(re.search(r"delete (\S+):", str(refusal.value))[1])
    marker.write_text("12345\nanother-node\n")
    with pytest.raises(SweepError, match=f"delete {marker}"):
        coins.run(tmp_path)
    marker.unlink()
    assert coins.run(tmp_path) == coins.expected()
