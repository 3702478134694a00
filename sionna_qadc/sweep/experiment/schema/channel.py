"""The ``[channel]`` table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from sionna_qadc.sweep.experiment.schema.adc import AnyADC
from sionna_qadc.sweep.experiment.schema.fields import (
    Label,
    Mistake,
    NonNegative,
    Positive,
    Section,
    Whole,
    by_key,
    choice,
)

MAX_RX_ANT, MAX_TX_ANT, MAX_ELEMENTS, MAX_TAPS = 256, 16, 1024, 16384
MAX_FILE_BYTES = 2**28
SCENARIOS = ("28ghz-nlos", "73ghz-nlos", "28-73ghz-nlos", "28-73ghz-los")

RxCount = Annotated[Whole, Field(ge=1, le=MAX_RX_ANT)]
TxCount = Annotated[Whole, Field(ge=1, le=MAX_TX_ANT)]
TapCount = Annotated[Whole, Field(ge=1, le=MAX_TAPS)]
Side = Annotated[Whole, Field(ge=1, le=MAX_ELEMENTS)]


def _rows_and_columns(value: Any) -> Any:
    sides = value.lower().split("x") if isinstance(value, str) else value
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise ValueError(f"must be [rows, columns], such as [8, 8]; got {value!r}.")
    return sides


Array = Annotated[tuple[Side, Side], BeforeValidator(_rows_and_columns)]


class Keep(Section):
    """Keeps the channels of which the uncapped Algorithm 1 takes only a few taps."""

    fewer_taps_than: Annotated[Whole, Field(ge=2, le=MAX_TAPS)]
    adc: AnyADC
    threshold: NonNegative = 0.1


class Channel(Section):
    """The arguments of ``SparseISIChannel``."""

    model: str
    label: Label | None = None
    bandwidth: Positive = 1e9
    num_taps: TapCount | None = None
    pulse: Annotated[str, choice("nearest", "sinc", "raised-cosine")] = "nearest"
    rolloff: Annotated[NonNegative, Field(le=1)] = 0.25
    num_precursors: Annotated[Whole, Field(ge=0, lt=MAX_TAPS)] | None = None
    normalize: bool = False
    allow_truncation: bool = False
    keep: Keep | None = None

    @property
    def antennas(self) -> tuple[int, int] | None:
        """Receive and transmit antennas behind any beamformer, unless a file decides them."""
        return None

    def changed(self) -> dict[str, Any]:
        cosmetic = ("label", "allow_truncation", "file")
        return {key: value for key, value in super().changed().items() if key not in cosmetic}


class Antennas(Channel):
    num_rx_ant: RxCount = 1
    num_tx_ant: TxCount = 1

    @property
    def antennas(self) -> tuple[int, int]:
        return self.num_rx_ant, self.num_tx_ant


class Arrays(Channel):
    """Planar arrays of isotropic elements, half a wavelength apart."""

    rx_array: Array = (1, 1)
    tx_array: Array = (1, 1)
    num_rx_rf: RxCount | None = None
    num_tx_rf: TxCount | None = None

    @model_validator(mode="after")
    def _sizes(self) -> Self:
        if (self.num_rx_rf is None) != (self.num_tx_rf is None):
            missing = "num_tx_rf" if self.num_rx_rf else "num_rx_rf"
            raise Mistake("is missing: a beamformer needs the RF chains of both ends.", missing)
        for end, limit in (("rx", MAX_RX_ANT), ("tx", MAX_TX_ANT)):
            (rows, columns), chains = getattr(self, f"{end}_array"), getattr(self, f"num_{end}_rf")
            if rows * columns > (MAX_ELEMENTS if chains else limit):
                raise Mistake(
                    f"has {rows * columns} elements; the limit is {limit}, or {MAX_ELEMENTS} "
                    "behind a beamformer (`num_rx_rf` and `num_tx_rf`).",
                    f"{end}_array",
                )
            if chains and chains > rows * columns:
                raise Mistake(
                    f"must be at most the {rows * columns} elements of `{end}_array`.",
                    f"num_{end}_rf",
                )
        return self

    @property
    def antennas(self) -> tuple[int, int]:
        return (
            self.num_rx_rf or self.rx_array[0] * self.rx_array[1],
            self.num_tx_rf or self.tx_array[0] * self.tx_array[1],
        )


class Exponential(Antennas):
    num_taps: TapCount = 6
    decay: NonNegative = 1.0

    @model_validator(mode="after")
    def _on_the_grid(self) -> Self:
        if self.pulse != "nearest" or self.num_precursors:
            key = "num_precursors" if self.num_precursors else "pulse"
            raise Mistake("does not apply: this model's paths lie exactly on the taps.", key)
        return self


class NYU(Arrays):
    scenario: Annotated[str, choice(*SCENARIOS)]
    dynamic_range_db: Positive | None = None


class Profile(Section):
    """What the two 3GPP models share."""

    profile: Annotated[str, choice(*"ABCDE")]
    delay_spread: Annotated[Positive, Field(le=1e-4)]
    carrier_frequency: Annotated[Positive, Field(ge=1e6)] = 28e9


class TDL(Antennas, Profile):
    pass


class CDL(Arrays, Profile):
    pass


def _words(value: Any) -> Any:
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _none(value: Any) -> Any:
    return None if str(value).lower() == "none" else value


Axes = Annotated[list[Annotated[str, choice("frame", "rx", "tx", "tap")]], BeforeValidator(_words)]


class Measured(Channel):
    file: str | None = None
    variable: str | None = None
    axes: Axes | None = None
    sample_rate: Positive | None = None
    onset_db: Annotated[NonNegative | None, BeforeValidator(_none)] = 25.0
    normalize: bool = True


MODELS: dict[str, type[Section]] = {
    "exponential-pdp": Exponential,
    "nyusim": NYU,
    "tdl": TDL,
    "cdl": CDL,
    "measured": Measured,
}
AnyChannel = Annotated[SerializeAsAny[Channel], by_key("model", MODELS)]
