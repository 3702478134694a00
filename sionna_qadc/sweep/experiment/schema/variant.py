"""A ``[[receiver]]`` table stands for several curves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

from sionna_qadc.sweep.experiment.schema.adc import ADC, ADCs
from sionna_qadc.sweep.experiment.schema.fields import (
    Label,
    Section,
)


@dataclass(frozen=True)
class Variant:
    """One curve: a receiver in which each list of alternatives has one entry left."""

    name: str
    label: str
    settings: Any  # of the class of its table

    @property
    def adc(self) -> ADC:
        return self.settings.adc[0]

    @property
    def points(self) -> tuple[float, ...]:
        """Its Eb/N0, or its SNRs."""
        return tuple(getattr(self.settings, self.settings.axis) or ())

    def identity(self) -> dict[str, Any]:
        cosmetic = ("label", self.settings.axis)
        return {key: value for key, value in self.settings.changed().items() if key not in cosmetic}


class Curves(Section):
    """What the receivers of every kind of experiment have."""

    axis: ClassVar[str] = "ebno_db"  # the key that lists the points

    adc: ADCs
    label: Label | None = None

    def variants(self) -> Iterator[Variant]:
        raise NotImplementedError

    def antennas_used(self, available: int) -> int:
        return available

    def pilot_slots(self, taps: int) -> int:
        return 0
