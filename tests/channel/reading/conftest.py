import h5py
import numpy as np
import pytest
import scipy.io

from sionna_qadc.channel.reading.read import read_channel
from sionna_qadc.channel.reading.record import Hints


def write_v73(path, variables):
    """As MATLAB does: a header block, reversed axes, and complex numbers as records."""

    def write(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
                continue
            if isinstance(value, np.ndarray) and value.dtype == object:
                store = group.file.require_group("#refs#")
                write(store, {f"{name}{at}": entry for at, entry in enumerate(value)})
                references = [[store[f"{name}{at}"].ref for at in range(len(value))]]
                group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
                group[name].attrs["MATLAB_class"] = np.bytes_("cell")
                continue
            text = isinstance(value, str)
            value = np.atleast_2d([ord(c) for c in value] if text else value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group[name] = value
            group[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "v5.mat": scipy.io.savemat,
    "v7.MAT": lambda path, items: scipy.io.savemat(path, items, False, do_compression=True),
    "v73.mat": write_v73,
    "plain.npz": lambda path, items: np.savez(path, **items),
    "packed.npz": lambda path, items: np.savez_compressed(path, **items),
}


def saver(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


save = pytest.fixture(saver, params=WRITERS, name="save")
save_mat = pytest.fixture(saver, params=list(WRITERS)[:3], name="save_mat")


@pytest.fixture
def read():
    return lambda path, center=None, **hints: read_channel(path, Hints(**hints), center)
