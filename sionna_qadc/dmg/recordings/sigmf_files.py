"""SigMF recordings, by the ``sigmf`` package."""

from pathlib import Path

import numpy as np

from sionna_qadc.dmg.recordings.recording import MAX_ANTENNAS, Recording


def is_sigmf(path: Path) -> bool:
    """Whether ``path`` is one of a recording's files, or the name that they share."""
    shared = not path.exists() and Path(f"{path}.sigmf-meta").is_file()
    return shared or any(suffix.startswith(".sigmf") for suffix in path.suffixes[-2:])


def open_sigmf(path: Path) -> Recording:
    """Its channels are the antennas."""
    try:
        from sigmf import sigmffile
    except ImportError:
        raise ValueError(
            f"{path} is SigMF, which needs an extra: pip install 'sionna-qadc[sigmf]'"
        ) from None
    if path.suffix == ".sigmf-data" and not path.with_suffix(".sigmf-meta").is_file():
        raise ValueError(f"{path} has no .sigmf-meta file beside it. Add that, or give --format.")
    try:
        file = sigmffile.fromfile(str(path), skip_checksum=True)
        if not isinstance(file, sigmffile.SigMFFile):
            raise ValueError("it is a collection; name one of its recordings")
        if file.data_file is None and file.data_buffer is None:
            raise ValueError("its .sigmf-data file is missing")
        info = file.get_global_info()
        antennas, rate = int(info.get("core:num_channels", 1)), info.get("core:sample_rate")
        if not info["core:datatype"].startswith("c"):
            raise ValueError(f"its samples are real ({info['core:datatype']}), not I and Q")
        if antennas > MAX_ANTENNAS:
            raise ValueError(f"it has {antennas} channels, above the limit of {MAX_ANTENNAS}")
        length, rate = int(file.sample_count), None if rate is None else float(rate)
    except Exception as error:  # a damaged file raises a dozen types
        raise ValueError(f"{path} cannot be read as a SigMF recording: {error}") from error

    def read(first: int, last: int) -> np.ndarray:
        return file.read_samples(first, last - first).reshape(-1, antennas).T

    return Recording(antennas, length, read, rate)
