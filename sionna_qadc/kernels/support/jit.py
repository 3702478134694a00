"""How kernels are compiled. They allocate nothing, so they run without reference counting."""

import hashlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_PRIVATE: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from sionna_qadc\.kernels\.([\w.]+) import", re.MULTILINE)

routine: Callable[[Callable[..., Any]], Any] = numba.njit(**_PRIVATE)
inline: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_PRIVATE)
# Pasted into its one caller before LLVM sees it, which saves a round of optimization.
pasted: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always", **_PRIVATE)


def fingerprint(source: Path) -> str:
    """A digest of a file and of every kernel module that it imports, directly or not."""
    digest, files = hashlib.sha256(), [source]
    for file in files:
        text = file.read_bytes()
        digest.update(text)
        for name in _IMPORT.findall(text):
            other = _KERNELS.joinpath(*name.decode().split(".")).with_suffix(".py")
            if other not in files:
                files.append(other)
    return digest.hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point, cached beside the source or else in the user's cache folder."""
    options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": True}
    try:
        # Numba only notices edits to the entry point's own file, but names its cache after this.
        function.__qualname__ += "_" + fingerprint(Path(inspect.getfile(function)))
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no cache can be written, so each process compiles its own
        return numba.njit(**options)(function)
