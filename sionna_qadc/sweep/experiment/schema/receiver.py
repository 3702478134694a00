"""The ``[[receiver]]`` tables, and the curves that each stands for."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from sionna_qadc.sweep.experiment.schema.adc import ADC, AnyADC
from sionna_qadc.sweep.experiment.schema.channel import TapCount
from sionna_qadc.sweep.experiment.schema.fields import (
    EbNoList,
    Iterations,
    Label,
    Mistake,
    NonNegative,
    Section,
    Whole,
    as_list,
    canonical,
    choice,
)
from sionna_qadc.sweep.experiment.schema.link import MAX_FRAME_BITS, OptionalAGC


class DetectorKind(NamedTuple):
    export: str  # its name in sionna_qadc
    label: str
    options: tuple[str, ...] = ()  # keys of a receiver that go to its constructor
    ofdm: bool = False


DETECTORS = {
    "qbcjr": DetectorKind("QBCJRDetector", "Q-BCJR", ("selector", "engine")),
    "qbp": DetectorKind("QBPDetector", "Q-BP", ("selector", "engine", "num_iterations")),
    "qep": DetectorKind("QEPDetector", "Q-EP", ("engine", "num_iterations")),
    "bussgang-lmmse": DetectorKind("BussgangLMMSEDetector", "Bussgang-LMMSE"),
    "ofdm-mmse": DetectorKind("OFDMMMSEDetector", "OFDM-MMSE", ofdm=True),
    "ofdm-bussgang": DetectorKind("OFDMBussgangDetector", "OFDM-Bussgang", ofdm=True),
    "ofdm-convex": DetectorKind(
        "OFDMConvexDetector",
        "OFDM-Convex",
        ("symbol_prior", "num_iterations", "tolerance"),
        ofdm=True,
    ),
    "ofdm-ep": DetectorKind("OFDMEPDetector", "OFDM-EP", ("num_iterations",), ofdm=True),
}
ESTIMATORS = {"perfect": None, "ls": "LSChannelEstimator", "sparse": "SparseChannelEstimator"}
_SEVERAL = Field(min_length=1, max_length=64)


class Selector(Section):
    """The arguments of ``DominantTapSelector``. Lists give one receiver per combination."""

    max_taps: Annotated[tuple[TapCount, ...], _SEVERAL, BeforeValidator(as_list)] = (8,)
    threshold: Annotated[tuple[NonNegative, ...], _SEVERAL, BeforeValidator(as_list)] = (0.1,)
    max_span: TapCount | None = None
    criterion: Annotated[str, choice("nmse", "power", "all")] = "nmse"

    def each(self) -> Iterator[tuple[list[str], "Selector"]]:
        """The combinations, each with the words that tell it from the others."""
        for taps, threshold in itertools.product(self.max_taps, self.threshold):
            words = [f"max_taps {taps}"] * (len(self.max_taps) > 1)
            words += [f"threshold {threshold:g}"] * (len(self.threshold) > 1)
            yield words, self.model_copy(update={"max_taps": (taps,), "threshold": (threshold,)})

    @model_validator(mode="after")
    def _all_has_no_caps(self) -> Self:
        if self.criterion == "all" and self.model_fields_set != {"criterion"}:
            raise ValueError('"all" takes every tap, and so no other setting.')
        return self


def _selector(value: Any) -> Any:
    return value if isinstance(value, dict) else {"criterion": canonical(value, ["all"])}


def _pilots(value: Any) -> Any:
    if str(value).replace(" ", "").upper() == "2L":
        return None
    if isinstance(value, str) and not value.strip().isdigit():
        raise ValueError(f'must be "2L" or a number of pilots; got {value!r}.')
    return value


PilotCount = Annotated[Whole, Field(ge=1, le=MAX_FRAME_BITS)]


class Receiver(Section):
    detector: Annotated[str, choice(*DETECTORS)]
    adc: Annotated[list[AnyADC], _SEVERAL, BeforeValidator(as_list)]
    label: Label | None = None
    ebno_db: EbNoList | None = None
    selector: Annotated[Selector | None, BeforeValidator(_selector)] = None
    num_iterations: Iterations | None = None
    engine: Annotated[str, choice("auto", "tensorflow", "numba")] = "auto"
    symbol_prior: Annotated[str, choice("gaussian", "box")] | None = None
    tolerance: NonNegative | None = None
    agc: OptionalAGC = None
    estimator: Annotated[str, choice(*ESTIMATORS, aliases={"none": "perfect"})] = "perfect"
    num_pilots: Annotated[PilotCount | None, BeforeValidator(_pilots)] = None  # 2L
    use_err_var: bool = True
    num_rounds: Annotated[Whole, Field(ge=1, le=100)] = 1
    refine_channel: bool = False
    prefix_charge: bool = True

    @property
    def kind(self) -> DetectorKind:
        return DETECTORS[self.detector]

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        for key in sorted(self.model_fields_set):
            users = [
                name
                for name, kind in DETECTORS.items()
                if key in kind.options or (key == "prefix_charge" and kind.ofdm)
            ]
            if users and self.detector not in users:
                raise Mistake(f"applies to {', '.join(users)}, not to {self.detector}.", key)
        for key in ("num_pilots", "use_err_var", "refine_channel"):
            if self.estimator == "perfect" and key in self.changed():
                raise Mistake('needs an `estimator`: "ls" or "sparse".', key)
        if self.refine_channel and self.num_rounds == 1:
            raise Mistake("needs `num_rounds` above 1, to have decoded data.", "refine_channel")
        return self


@dataclass(frozen=True)
class Variant:
    """One curve: a receiver with a single ADC and a single selector."""

    name: str
    label: str
    settings: Receiver

    @property
    def adc(self) -> ADC:
        return self.settings.adc[0]

    def identity(self) -> dict[str, Any]:
        changed = self.settings.changed()
        return {key: value for key, value in changed.items() if key not in ("label", "ebno_db")}


def variants(receiver: Receiver) -> Iterator[Variant]:
    label = receiver.label or receiver.kind.label
    selectors: list[tuple[list[str], Selector | None]]
    selectors = [*receiver.selector.each()] if receiver.selector else [([], None)]
    for adc, (words, selector) in itertools.product(receiver.adc, selectors):
        settings = receiver.model_copy(update={"adc": [adc], "selector": selector})
        yield Variant(", ".join([label, adc.name, *words]), label, settings)
