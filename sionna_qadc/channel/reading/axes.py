"""Brings an array whose axes have names into the order [frame, rx, tx, tap or freq or path]."""

import math
import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

KINDS = ("tap", "freq", "path")
AXES = ("frame", "rx", "tx", *KINDS, "part")


def parse_axes(axes: str | Sequence[str], kinds: Sequence[str] = KINDS) -> list[str]:
    """The names in ``axes``, of which exactly one is among ``kinds``."""
    words = re.findall(r"[^\s,]+", axes) if isinstance(axes, str) else axes
    names = [str(word).strip().lower() for word in words]
    allowed = ("frame", "rx", "tx", *kinds, "part")
    if set(names) - set(allowed) or sum(map(names.count, kinds)) != 1 or names.count("part") > 1:
        other = " For paths or a frequency response, use load_channel." * (len(kinds) == 1)
        raise ValueError(
            f"`axes` must name each axis as one of {', '.join(allowed)}, with one "
            f'{" or ".join(kinds)}, such as "rx tx tap"; got {axes!r}.{other}'
        )
    return names


def only_reading(values: np.ndarray, kind: str) -> tuple[np.ndarray, list[str]]:
    """The axes of a vector, or of an array in one of Sionna's layouts."""
    if values.size == max(values.shape, default=1) and not (kind == "path" and values.ndim > 5):
        return values.ravel(), [kind]
    if values.ndim in (6, 7) and kind == "path":
        return values, ["frame"] * (values.ndim - 5) + ["rx", "tx", "tx", "path", "frame"]
    if values.ndim == 7 and values.shape[1] == values.shape[5] == 1:
        return values, ["frame", "frame", "rx", "tx", "tx", "frame", kind]
    raise ValueError(
        f"An array of shape {values.shape} can be read in several ways: name each axis in `axes` "
        f'as one of {", ".join(AXES)}, such as axes="rx tx {kind}".'
    )


def fit_axes(values: np.ndarray, names: list[str], from_matlab: bool) -> np.ndarray:
    """``values`` with one axis for each name."""
    if values.ndim > len(names):
        values = values.squeeze()
    elif from_matlab:  # which drops trailing axes of length 1
        values = values.reshape(values.shape + (1,) * (len(names) - values.ndim))
    if values.ndim != len(names):
        raise ValueError(f"`axes` names {len(names)} axes, but the values are {values.shape}.")
    return values


def join_parts(values: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Complex values from an axis of real and imaginary parts, if there is one."""
    if "part" not in names:
        return values, names
    parts = np.moveaxis(values, names.index("part"), 0)
    if len(parts) != 2 or np.iscomplexobj(parts):
        raise ValueError(
            f'The axis "part" must hold 2 real numbers; got {len(parts)} of type {values.dtype}.'
        )
    return parts[0] + 1j * parts[1].astype(float), [name for name in names if name != "part"]


def arrange(values: np.ndarray, names: list[str]) -> np.ndarray:
    """[frame, rx, tx, last]; axes of one name are merged."""
    kinds = (("frame",), ("rx",), ("tx",), KINDS)
    groups = [[at for at, name in enumerate(names) if name in kind] for kind in kinds]
    shape = [math.prod(values.shape[at] for at in group) for group in groups]
    return values.transpose([at for group in groups for at in group]).reshape(shape)


def spread(delays: np.ndarray, shape: tuple[int, ...], names: list[str]) -> np.ndarray:
    """``delays``, which may lack some axes of the gains, in the gains' ``shape``."""
    if len(shape) > 5 and delays.shape == (*shape[:-5], shape[-4], shape[-2]):  # Sionna's
        return np.broadcast_to(delays[..., None, :, None, :, None], shape)
    sizes = delays.squeeze().shape
    longer = [at for at, size in enumerate(shape) if size > 1]
    fits = [
        chosen
        for chosen in combinations(longer, len(sizes))
        if tuple(shape[at] for at in chosen) == sizes
        and (names.index("path") in chosen or shape[names.index("path")] == 1)
    ]
    # Antennas share their delays sooner than frames do.
    fits = [c for c in fits if not {"rx", "tx"} & {names[at] for at in c}] or fits
    if len(fits) != 1:
        raise ValueError(
            f"Which delay belongs to which gain? The delays are {delays.shape}, and the gains "
            f"{shape} as {' '.join(names)}. Check `axes` and `delays`, or save both in one shape."
        )
    expanded = [size if at in fits[0] else 1 for at, size in enumerate(shape)]
    return np.broadcast_to(delays.reshape(expanded), shape)
