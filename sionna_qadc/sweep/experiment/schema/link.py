"""The ``[link]`` table: what all receivers have in common."""

import cmath
from fractions import Fraction
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, SerializeAsAny, model_validator

from sionna_qadc.sweep.experiment.schema.fields import (
    Iterations,
    Mistake,
    Positive,
    Section,
    Whole,
    by_key,
    choice,
)

MAX_FRAME_BITS = 2**16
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
_RATES = ("1/2", "5/8", "3/4", "13/16")
_DECIMAL_RATES = {str(float(Fraction(rate))): rate for rate in _RATES}

FrameBits = Annotated[Whole, Field(ge=1, le=MAX_FRAME_BITS)]


class Code(Section):
    type: str

    @property
    def frame_bits(self) -> int:
        raise NotImplementedError


class IEEE80211ad(Code):
    rate: Annotated[str, choice(*_RATES, aliases=_DECIMAL_RATES)] = "1/2"
    num_iterations: Iterations = 20

    @property
    def frame_bits(self) -> int:
        return 672


class LDPC5G(Code):
    k: Annotated[Whole, Field(ge=12, le=8448)]
    n: FrameBits
    num_iterations: Iterations = 20

    @model_validator(mode="after")
    def _rate(self) -> Self:
        if self.n <= self.k:
            raise Mistake(f"must be larger than `k`, which is {self.k}.", "n")
        return self

    @property
    def frame_bits(self) -> int:
        return self.n


class Uncoded(Code):
    num_bits: FrameBits = 672

    @property
    def frame_bits(self) -> int:
        return self.num_bits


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
CODES: dict[str, type[Section]] = {"802.11ad": IEEE80211ad, "5g": LDPC5G, "none": Uncoded}


class Link(Section):
    modulation: Annotated[str, choice(*MODULATIONS, aliases=_OTHER_NAMES)]
    code: Annotated[SerializeAsAny[Code], by_key("type", CODES)]
    interleave: bool = True
    precoder: Matrix | None = None
    agc: OptionalAGC = None
    ebno_convention: Annotated[str, choice("information", "coded")] = "information"
    precision: Annotated[str, choice("single", "double")] = "single"

    @property
    def bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation][1]
