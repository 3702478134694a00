"""Keeps two runs out of one folder."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from sionna_qadc.sweep.errors import SweepError

# What network file systems answer when they are mounted without locks.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def _acquire(file: Path) -> filelock.BaseFileLock:
    lock: filelock.BaseFileLock = filelock.FileLock(file, timeout=0)
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        lock = filelock.SoftFileLock(file.with_name(".lock-marker"), timeout=0)
        lock.acquire()
    return lock


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """With ``flock``, the lock ends with the process. Without, a killed run leaves a marker."""
    try:
        lock = _acquire(folder / ".lock")
    except filelock.Timeout as error:
        raise SweepError(
            f"{folder} is in use by another run. Wait, or choose another folder with --out. If no "
            f"run is left, on any machine, delete {error.lock_file}: on a file system without "
            "`flock`, a killed run leaves it behind."
        ) from None
    try:
        yield
    finally:
        lock.release()
