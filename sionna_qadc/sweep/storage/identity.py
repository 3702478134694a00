"""Which experiment a folder holds, and whether another may add to it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from sionna_qadc.sweep.errors import SweepError


class Identity(NamedTuple):
    """The settings that a batch's counts depend on. Stop rule and Eb/N0 are not among them."""

    shared: dict[str, Any]
    receivers: dict[str, Any]


def difference(saved: Any, new: Any, key: str = "") -> str | None:
    if isinstance(saved, dict) and isinstance(new, dict):
        # A key that is set to "none" differs from one that is left at its default.
        absent = None if key.startswith("settings") else ...
        inner = (
            difference(saved.get(name, absent), new.get(name, absent), f"{key}.{name}".lstrip("."))
            for name in new | saved
        )
        return next(filter(None, inner), None)
    if saved == new:
        return None
    there, here = ("the default" if value is ... else json.dumps(value) for value in (saved, new))
    return f"`{key}` is {there} there and {here} here"


def extend(path: Path, saved: Identity, new: Identity, used: set[str]) -> Identity:
    """Both sets of receivers. Only those in ``used`` have batches, so only they are binding."""
    kept = {name: settings for name, settings in saved.receivers.items() if name in used}
    conflict = difference(saved.shared, new.shared)
    for name in (name for name in new.receivers if name in kept):
        if not conflict and (change := difference(kept[name], new.receivers[name])):
            conflict = f'for receiver "{name}", {change}'
    if not conflict and kept and not saved.receivers.keys() & new.receivers.keys():
        conflict = "they have no receiver in common"
    if conflict:
        raise SweepError(
            f"{path} holds a different experiment: {conflict}. Choose another folder with --out."
        )
    return Identity(new.shared, kept | new.receivers)
