"""Stores a user's subclass as the call that built it, so that it needs no code for saving."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.mapping import Constellation

_KIND = "sionna_qadc_kind"
_announced: dict[str, str] = {}  # the module of each class, by its name


def is_foreign(cls: type) -> bool:
    """Whether a class is defined outside this package."""
    return cls.__module__.partition(".")[0] != "sionna_qadc"


def announce(cls: type) -> None:
    """Lets Keras find a class by its name, unless two modules use that name."""
    known, name = keras.saving.get_custom_objects(), cls.__name__
    if name in known and name not in _announced:
        return
    # A script's classes are defined once more, as those of another module, in a worker process.
    modules = {_announced.setdefault(name, cls.__module__), cls.__module__}
    if len(modules - {"__main__", "__mp_main__"}) > 1:
        known.pop(name, None)
    else:
        known[name], _announced[name] = cls, min(modules, key=lambda m: m.startswith("__"))


def store(value: Any) -> Any:
    """A constructor's argument as JSON."""
    if isinstance(value, Constellation):
        settings = ("constellation_type", "num_bits_per_symbol", "normalize", "center", "precision")
        fields = {name: getattr(value, name) for name in settings}
        if value.constellation_type == "custom":
            fields["points"] = store(tf.convert_to_tensor(value.points))
        return {_KIND: "constellation", "fields": fields}
    if tf.is_tensor(value) or isinstance(value, np.ndarray | complex):
        array = np.asarray(value)
        kind = "tensor" if tf.is_tensor(value) else "array"
        parts = [array.real.tolist(), array.imag.tolist() if array.dtype.kind == "c" else None]
        return {_KIND: kind, "dtype": array.dtype.str, "parts": parts}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {_KIND: kind, "items": [store(item) for item in value]}
    if isinstance(value, dict):
        return {_KIND: "dict", "items": [store(item) for item in value.items()]}
    return keras.saving.serialize_keras_object(value)


def restore(stored: Any) -> Any:
    """The inverse of :func:`store`."""
    if not isinstance(stored, dict):
        return stored
    kind = stored.get(_KIND)
    if kind == "constellation":
        return Constellation(**{name: restore(v) for name, v in stored["fields"].items()})
    if kind in ("tensor", "array"):
        real, imag = stored["parts"]
        array = np.array(real if imag is None else real + 1j * np.array(imag), stored["dtype"])
        return tf.constant(array) if kind == "tensor" else array[()]
    if kind is None:
        return keras.saving.deserialize_keras_object(stored)
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(restore, stored["items"]))


def rebuild(cls: type, stored: dict[str, Any]) -> Any:
    """Repeats the stored call. The constructor need not take a precision or a name."""
    args, kwargs = restore(stored["constructor"])
    default, config.precision = config.precision, stored["precision"]
    try:
        layer = cls(*args, **kwargs)
    finally:
        config.precision = default
    layer.name = stored["name"]
    if not stored["trainable"]:
        layer.trainable = False
    return layer
