"""The files that an experiment names."""

import hashlib

import numpy as np
import pytest

from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.experiment.attachments import channel_identity, read_measured
from sionna_qadc.sweep.experiment.schema.channel import Measured
from sionna_qadc.sweep.simulation.channels import build_channel


def attach(tmp_path, name, **keys):
    table = Measured(model="measured", file=name, **keys)
    return table, read_measured(table, tmp_path / "mine.toml")


def test_taps_keep_the_identity_of_the_first_release_and_paths_do_not(tmp_path):
    np.savez(tmp_path / "taps.npz", h=[1, 0.5], fs=1e9)
    digest = hashlib.sha256((tmp_path / "taps.npz").read_bytes()).hexdigest()
    identity = channel_identity(*attach(tmp_path, "taps.npz"))
    assert identity == {"model": "measured", "file_sha256": digest}
    np.savez(tmp_path / "paths.npz", a=[1, 0.7j, 0.5], when=[0, 20e-9, 100e-9])
    table, file = attach(tmp_path, "paths.npz", variable="a", delays="when")
    assert channel_identity(table, file)["read_as"] == "path"
    taps = build_channel(table, file, "single").sample(1).numpy().ravel()
    assert np.flatnonzero(taps).tolist() == [0, 20, 100]


def test_a_folder_travels_whole_and_counts_by_its_files(tmp_path):
    (tmp_path / "runs").mkdir()
    for run in (1, 2):
        (tmp_path / f"runs/OmniPDP{run}_Co-Pol.txt").write_text(f"100 -60\n{100 + 5 * run} -63\n")
    table, before = attach(tmp_path, "runs")
    (tmp_path / "runs").rename(tmp_path / "moved")
    assert build_channel(table, before, "single").num_taps == 11
    assert attach(tmp_path, "moved")[1].sha256 == before.sha256
    (tmp_path / "moved/OmniPDP2_Co-Pol.txt").write_text("100 -60\n")
    assert attach(tmp_path, "moved")[1].sha256 != before.sha256


def test_a_damaged_file_is_named_as_the_user_knows_it(tmp_path):
    (tmp_path / "cut.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(SweepError, match=str(tmp_path / "cut.npz")):
        channel_identity(*attach(tmp_path, "cut.npz"))
