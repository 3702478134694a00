"""A results folder: who may use it, and which experiment it holds."""

import contextlib
import json
import logging
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from sionna_qadc import __version__
from sionna_qadc.sweep.errors import SweepError
from sionna_qadc.sweep.files import write_atomically
from sionna_qadc.sweep.storage.journal import Journal

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST, JOURNAL, TABLE = "experiment.json", "batches.jsonl", "results.csv"
_PACKAGES = ("sionna", "tensorflow", "keras", "numpy", "numba")


class Identity(NamedTuple):
    """The settings that a batch's counts depend on. Stop rule and Eb/N0 are not among them."""

    shared: dict[str, Any]
    receivers: dict[str, Any]


def package_versions() -> dict[str, str]:
    versions = {"sionna-qadc": __version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def read_manifest(path: Path) -> dict[str, Any] | None:
    """The content of a folder's ``experiment.json``, if it has one that this version can read."""
    file = path / MANIFEST
    if not file.exists():
        return None
    try:
        manifest = json.loads(file.read_bytes())
        if manifest["format_version"] > FORMAT_VERSION:
            raise SweepError(
                f"{path} has results format {manifest['format_version']}, and this sionna-qadc "
                f"reads up to {FORMAT_VERSION}. Upgrade the package."
            )
        Identity(**manifest["identity"])
        list(manifest["versions"]), manifest["experiment"].keys()
    except OSError as error:
        raise SweepError(f"Cannot read {file}: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeError, TypeError, KeyError, AttributeError):
        raise SweepError(
            f"{file} is damaged or not from a sweep. Restore it, or choose another folder."
        ) from None
    return manifest


def _difference(saved: Any, new: Any, key: str = "") -> str | None:
    if isinstance(saved, dict) and isinstance(new, dict):
        inner = (
            _difference(saved.get(name), new.get(name), f"{key}.{name}".lstrip("."))
            for name in new | saved
        )
        return next(filter(None, inner), None)
    if saved == new:
        return None
    there, here = ("the default" if value is None else json.dumps(value) for value in (saved, new))
    return f"`{key}` is {there} there and {here} here"


def _extend(path: Path, saved: Identity, new: Identity, used: set[str]) -> Identity:
    """Both sets of receivers. Only those in ``used`` have batches, so only they are binding."""
    kept = {name: settings for name, settings in saved.receivers.items() if name in used}
    conflict = _difference(saved.shared, new.shared)
    for name in (name for name in new.receivers if name in kept):
        if not conflict and (difference := _difference(kept[name], new.receivers[name])):
            conflict = f'for receiver "{name}", {difference}'
    if not conflict and kept and not saved.receivers.keys() & new.receivers.keys():
        conflict = "they have no receiver in common"
    if conflict:
        raise SweepError(
            f"{path} holds a different experiment: {conflict}. Choose another folder with --out."
        )
    return Identity(new.shared, kept | new.receivers)


def _note_lower_limits(saved: dict[str, Any], new: dict[str, Any]) -> None:
    for key in ("target_errors", "max_frames"):
        if new.get(key, 0) < saved.get(key, 0):
            log.warning(
                "The last run had %s = %d, so the table may now count fewer frames. All batches "
                "stay saved, and that limit brings them back.",
                key,
                saved[key],
            )


def _claim(path: Path, journal: Journal, identity: Identity, experiment: dict[str, Any]) -> None:
    identity = Identity(*json.loads(json.dumps(identity)))
    saved, history, versions = read_manifest(path), [], package_versions()
    used = {record.point.receiver for record in journal.read()}
    has_results = bool(used) or (path / TABLE).exists()
    if saved is None and has_results:
        raise SweepError(
            f"{path} holds results without an {MANIFEST}, so they cannot be resumed. "
            "Choose another folder with --out."
        )
    if saved is not None and has_results:
        identity = _extend(path, Identity(**saved["identity"]), identity, used)
        history = saved["versions"]
        _note_lower_limits(saved["experiment"].get("stop", {}), experiment.get("stop", {}))
    if history and (change := _difference(history[-1], versions)):
        log.warning("%s was last run with other packages: %s.", path, change)
    manifest = {
        "format_version": FORMAT_VERSION,
        "seed": identity.shared["seed"],
        "experiment": experiment,
        "identity": identity._asdict(),
        "versions": history if history[-1:] == [versions] else [*history, versions],
    }
    if manifest != saved:
        write_atomically(path / MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
    journal.mend()


@contextlib.contextmanager
def open_folder(path: Path, identity: Identity, experiment: dict[str, Any]) -> Iterator[Journal]:
    """Locks the folder for this experiment. The lock ends with the process, however that ends."""
    lock, journal = filelock.FileLock(path / ".lock", timeout=0), Journal(path / JOURNAL)
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock)
            _claim(path, journal, identity, experiment)
        except filelock.Timeout:
            raise SweepError(
                f"{path} is in use by another run. Wait, or choose another folder with --out."
            ) from None
        except OSError as error:
            raise SweepError(f"Cannot use {path} as a results folder: {error.strerror}.") from None
        yield journal
