"""The ``adc`` key: a resolution, "none", or a table."""

import math
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sionna_qadc.sweep.experiment.schema.fields import Mistake, Positive, Real, Section, Whole

MAX_BITS = 16
UNQUANTIZED = "unquantized"


class ADC(Section):
    """The arguments of ``LowResADC``. With none of them, there is no ADC."""

    num_bits: Annotated[Whole, Field(ge=1, le=MAX_BITS)] | None = None
    levels: Annotated[list[Real], Field(min_length=2, max_length=2**MAX_BITS)] | None = None
    thresholds: Annotated[list[Real], Field(min_length=1, max_length=2**MAX_BITS - 1)] | None = None
    step: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.step is not None and (self.num_bits is None or self.levels):
            raise Mistake("goes with `num_bits`, and not with `levels`.", "step")
        for key, extra in (("levels", 0), ("thresholds", 1)):
            values = getattr(self, key) or ()
            if any(left >= right for left, right in pairwise(values)):
                raise Mistake("must be strictly increasing.", key)
            if values and len(values) + extra != self.num_levels:
                needed = self.num_levels - extra
                raise Mistake(f"must have {needed} values; got {len(values)}.", key)
        return self

    @property
    def num_levels(self) -> int:
        if self.num_bits:
            return 2**self.num_bits
        return len(self.levels or ()) or (len(self.thresholds) + 1 if self.thresholds else 0)

    @property
    def name(self) -> str:
        if not self.num_levels:
            return UNQUANTIZED
        if self.levels or self.thresholds:
            return f"{self.num_levels}-level"
        return f"{self.num_bits}-bit" + (f" step {self.step:g}" if self.step else "")


def _table(value: Any) -> Any:
    if isinstance(value, dict):
        if not value:
            raise ValueError('needs `num_bits`, `levels` or `thresholds`; "none" means no ADC.')
        return value
    if value == math.inf or str(value).strip().lower() in ("none", "inf", UNQUANTIZED):
        return {}
    try:
        return ADC(num_bits=value)
    except ValueError:
        raise ValueError(
            f'must be a number of bits from 1 to {MAX_BITS}, "none" or a table; got {value!r}.'
        ) from None


AnyADC = Annotated[ADC, BeforeValidator(_table)]
