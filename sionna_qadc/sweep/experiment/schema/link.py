"""The ``[link]`` table: what all receivers have in common."""

import cmath
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from sionna_qadc.sweep.experiment.schema.code import AnyCode
from sionna_qadc.sweep.experiment.schema.fields import (
    Positive,
    Section,
    choice,
)

MODULATIONS = {
    "bpsk": ("pam", 1),
    "4-pam": ("pam", 2),
    "8-pam": ("pam", 3),
    "qpsk": ("qam", 2),
    "16-qam": ("qam", 4),
    "64-qam": ("qam", 6),
    "256-qam": ("qam", 8),
}
_OTHER_NAMES = {
    spelling: name
    for name, (kind, bits) in MODULATIONS.items()
    for spelling in (f"{2**bits}{kind}", f"{kind}{2**bits}")
}


class AGC(Section):
    target_power: Positive = 1.0
    per_antenna: bool = True


def _switch(value: Any) -> Any:
    if isinstance(value, dict | None):
        return value
    if str(value).lower() not in ("true", "false"):
        raise ValueError(f"must be true, false or a table; got {value!r}.")
    return {} if str(value).lower() == "true" else None


def _complex(value: Any) -> str:
    """One spelling of a complex number; TOML and JSON have none."""
    try:
        number = complex(str(value).replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        number = cmath.nan
    if not cmath.isfinite(number):
        raise ValueError(f'must be a number, or a string such as "0.5-0.5j"; got {value!r}.')
    return str(number + 0).strip("()")


def _square(rows: list[list[str]]) -> list[list[str]]:
    if not rows or any(len(row) != len(rows) for row in rows):
        raise ValueError("must be a square matrix, given as a list of rows.")
    return rows


OptionalAGC = Annotated[AGC | None, BeforeValidator(_switch)]
Matrix = Annotated[list[list[Annotated[str, BeforeValidator(_complex)]]], AfterValidator(_square)]
Modulation = Annotated[str, choice(*MODULATIONS, aliases=_OTHER_NAMES)]
Precision = Annotated[str, choice("single", "double")]


class Link(Section):
    modulation: Modulation
    code: AnyCode
    interleave: bool = True
    precoder: Matrix | None = None
    agc: OptionalAGC = None
    ebno_convention: Annotated[str, choice("information", "coded")] = "information"
    precision: Precision = "single"

    @property
    def bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation][1]
