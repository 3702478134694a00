"""The versions of the packages that counts depend on."""

import contextlib
import platform
from importlib import metadata

import sionna_qadc

_PACKAGES = ("sionna", "tensorflow", "keras", "numpy", "numba")


def package_versions() -> dict[str, str]:
    versions = {"sionna-qadc": sionna_qadc.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
