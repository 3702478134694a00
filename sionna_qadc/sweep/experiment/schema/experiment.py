"""Whole experiment files, and the checks that span their tables."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sionna_qadc.sweep.counts import StopRule
from sionna_qadc.sweep.experiment.schema.channel import AnyChannel
from sionna_qadc.sweep.experiment.schema.fields import (
    EbNoList,
    Label,
    Mistake,
    NonNegative,
    Section,
    Whole,
    as_list,
)
from sionna_qadc.sweep.experiment.schema.link import Link
from sionna_qadc.sweep.experiment.schema.receiver import Receiver, Variant, variants

MAX_RECEIVERS = 256
MAX_BATCH_VALUES = 2**27  # complex samples and taps in one batch, 1 GiB in single precision

Count = Annotated[Whole, Field(ge=1, le=10**15)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]


class Stop(Section):
    target_errors: Count = 100
    max_frames: Count = 10_000
    batch_size: Annotated[Whole, Field(ge=1, le=2**16)] = 128
    min_fer: Annotated[NonNegative, Field(le=1)] | None = None

    @property
    def rule(self) -> StopRule:
        return StopRule(**self.model_dump())


def batch_excess(batch_size: int, antennas: tuple[int, int], bits: int, taps: int) -> str | None:
    """Why a batch of frames of ``bits`` symbols each is too large, if it is."""
    per_frame = antennas[0] * (bits // antennas[1] + taps * (1 + antennas[1]))
    if batch_size * per_frame <= MAX_BATCH_VALUES:
        return None
    return (
        f"a batch would hold {batch_size * per_frame:,} samples and taps, above the limit of "
        f"{MAX_BATCH_VALUES:,}. Lower `batch_size` to {MAX_BATCH_VALUES // per_frame}."
    )


class Experiment(Section):
    kind: str
    title: Label | None = None
    seed: Seed = 1


class ErrorRates(Experiment):
    """FER and BER of several receivers on one link."""

    ebno_db: EbNoList | None = None
    complexity: bool = False
    stop: Stop = Field(default_factory=Stop)
    channel: AnyChannel
    link: Link
    receiver: Annotated[
        list[Receiver], Field(min_length=1, max_length=MAX_RECEIVERS), BeforeValidator(as_list)
    ]

    def _expand(self, receiver: Receiver) -> list[Variant]:
        own_agc = "agc" in receiver.model_fields_set
        inherited = {
            "ebno_db": receiver.ebno_db or self.ebno_db,
            "agc": receiver.agc if own_agc else self.link.agc,
        }
        return list(variants(receiver.model_copy(update=inherited)))

    @property
    def variants(self) -> list[Variant]:
        return [variant for receiver in self.receiver for variant in self._expand(receiver)]

    def shared(self) -> dict[str, Any]:
        """The settings, apart from the channel, that every receiver's counts depend on."""
        return {
            "kind": self.kind,
            "seed": self.seed,
            "batch_size": self.stop.batch_size,
            "complexity": self.complexity,
            "link": {key: value for key, value in self.link.changed().items() if key != "agc"},
        }

    @model_validator(mode="after")
    def _receivers_fit(self) -> Self:
        names: set[str] = set()
        for index, receiver in enumerate(self.receiver):
            if not (receiver.ebno_db or self.ebno_db):
                raise Mistake("is missing, at the top or in each receiver.", "ebno_db")
            if receiver.num_rounds > 1 and self.link.code.type == "none":
                raise Mistake("needs a code to iterate with.", "receiver", index, "num_rounds")
            for variant in self._expand(receiver):
                if variant.name in names:
                    message = (
                        f'a second curve is named "{variant.name}". Give each its own `label`.'
                    )
                    raise Mistake(message, "receiver", index)
                names.add(variant.name)
                if self.complexity and variant.settings.detector == "qbp":
                    self._check_countable(variant.settings, index)
            if len(names) > MAX_RECEIVERS:
                raise Mistake(f"makes more than {MAX_RECEIVERS} curves.", "receiver", index)
        return self

    def _check_countable(self, receiver: Receiver, index: int) -> None:
        if receiver.selector is None:
            raise Mistake("is needed to count `complexity`.", "receiver", index, "selector")
        if receiver.estimator != "perfect" or receiver.agc or self.link.precoder:
            raise Mistake(
                "counts the taps that Q-BP selects on the drawn channel, so it cannot go with an "
                "estimator, an AGC or a precoder.",
                "complexity",
            )

    @model_validator(mode="after")
    def _sizes_fit(self) -> Self:
        if not (antennas := self.channel.antennas):
            return self
        streams, bits = antennas[1], self.link.code.frame_bits
        if self.link.precoder and len(self.link.precoder) != streams:
            message = f"must be {streams} x {streams}, for the channel's transmit antennas."
            raise Mistake(message, "link", "precoder")
        if bits % (per_slot := streams * self.link.bits_per_symbol):
            message = f"a frame of {bits} bits does not fill whole slots of {per_slot} bits."
            raise Mistake(f"{message} Change the code or the modulation.", "link", "code")
        symbols = bits // self.link.bits_per_symbol
        if excess := batch_excess(
            self.stop.batch_size, antennas, symbols, self.channel.num_taps or 1
        ):
            raise Mistake(excess, "stop", "batch_size")
        return self


class Statistics(Experiment):
    """Statistics of channels, with no link."""

    num_draws: Annotated[Whole, Field(ge=1, le=10**6)] = 1000
    channel: Annotated[
        list[AnyChannel], Field(min_length=1, max_length=16), BeforeValidator(as_list)
    ]

    @property
    def names(self) -> list[str]:
        return [entry.label or getattr(entry, "scenario", entry.model) for entry in self.channel]

    @model_validator(mode="after")
    def _channels_fit(self) -> Self:
        for index, (name, entry) in enumerate(zip(self.names, self.channel, strict=True)):
            if name in self.names[:index]:
                message = f'a second channel is named "{name}". Give each its own `label`.'
                raise Mistake(message, "channel", index)
            if entry.keep:
                raise Mistake(
                    "needs an Eb/N0, so only error rates have it.", "channel", index, "keep"
                )
        return self


KINDS: dict[str, type[Section]] = {
    "error-rates": ErrorRates,
    "tap-counts": Statistics,
    "power-delay-profile": Statistics,
}
