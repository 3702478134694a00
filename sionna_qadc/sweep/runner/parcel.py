"""Packs what builds a simulator for the journey to a worker."""

import contextlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import cloudpickle

from sionna_qadc.sweep.counts import SimulatorFactory
from sionna_qadc.sweep.errors import SweepError


def _own_modules() -> Iterator[ModuleType]:
    """The user's modules: source files that were not installed."""
    roots = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    roots.append(str(Path(__file__).parents[2]))
    for name, module in list(sys.modules.items()):
        # Past `__getattr__`, which would wake modules that load lazily.
        fields = object.__getattribute__(module, "__dict__") if type(module) is ModuleType else {}
        file = fields.get("__file__") or ""
        named = fields.get("__name__") == name and file.endswith(".py")
        if named and not any(Path(file).is_relative_to(root) for root in roots):
            yield module


def _with_own_modules(factory: SimulatorFactory) -> bytes:
    known = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in _own_modules():
            if module.__name__ not in known:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(factory)


class Parcel:
    """A factory as bytes. For ``remote`` machines, the user's own modules go along."""

    def __init__(self, factory: SimulatorFactory, *, remote: bool) -> None:
        try:
            self._forms = [cloudpickle.dumps(factory)]
        except Exception as error:
            raise SweepError(
                f"The links cannot be sent to workers ({error}). Pass functions that build them."
            ) from None
        if remote:
            # A module may hold what cannot be pickled; then the workers need their own copy.
            with contextlib.suppress(Exception):
                if (whole := _with_own_modules(factory)) not in self._forms:
                    self._forms.append(whole)

    def open(self) -> SimulatorFactory:
        for form in self._forms:
            try:
                return cloudpickle.loads(form)
            except ImportError as error:
                missing = error
        raise SweepError(
            f"A worker cannot import what the links need: {missing}. Install it there."
        )
