"""Builds the link that a receiver of an experiment describes."""

from typing import Any

import numpy as np

import sionna_qadc as qadc
from sionna_qadc.sweep.experiment.schema import link as schema
from sionna_qadc.sweep.experiment.schema.adc import ADC
from sionna_qadc.sweep.experiment.schema.receiver import ESTIMATORS, Receiver, Selector


def build_adc(table: ADC, precision: str) -> qadc.LowResADC | None:
    return qadc.LowResADC(**table.model_dump(), precision=precision) if table.num_levels else None


def build_code(link: schema.Link) -> Any:
    if isinstance(link.code, schema.Uncoded):
        return None
    kind = qadc.LDPC5GCode if isinstance(link.code, schema.LDPC5G) else qadc.IEEE80211adCode
    return kind(**link.code.model_dump(exclude={"type"}), precision=link.precision)


def build_selector(
    table: Selector, adc: qadc.LowResADC | None, precision: str
) -> qadc.DominantTapSelector | str:
    if table.criterion == "all":
        return "all"
    settings = (table.max_taps[0], table.threshold[0], table.max_span, table.criterion)
    return qadc.DominantTapSelector(adc, *settings, precision=precision)


def build_detector(receiver: Receiver, link: schema.Link) -> Any:
    adc = build_adc(receiver.adc[0], link.precision)
    options = receiver.model_dump(include=set(receiver.kind.options), exclude_defaults=True)
    if receiver.selector:
        options["selector"] = build_selector(receiver.selector, adc, link.precision)
    modulation = schema.MODULATIONS[link.modulation]
    return getattr(qadc, receiver.kind.export)(
        adc, *modulation, **options, precision=link.precision
    )


def build_link(
    receiver: Receiver, link: schema.Link, channel: Any, detector: Any, code: Any
) -> Any:
    precision, adc = link.precision, detector.adc
    options = link.model_dump(include={"interleave", "ebno_convention", "precision"})
    options |= receiver.model_dump(include={"use_err_var", "num_rounds", "refine_channel"})
    if code is None:
        options["num_bits"] = link.code.frame_bits
    if link.precoder:
        options["precoder"] = np.array([[complex(entry) for entry in row] for row in link.precoder])
    if receiver.agc:
        options["agc"] = qadc.AGC(**receiver.agc.model_dump(), precision=precision)
    if estimator := ESTIMATORS[receiver.estimator]:
        options["estimator"] = getattr(qadc, estimator)(adc, precision=precision)
        options["num_pilots"] = receiver.num_pilots or "2L"
    if receiver.kind.ofdm:
        return qadc.OFDMLink(
            channel, adc, detector, code, prefix_charge=receiver.prefix_charge, **options
        )
    return qadc.SingleCarrierLink(channel, adc, detector, code, **options)
