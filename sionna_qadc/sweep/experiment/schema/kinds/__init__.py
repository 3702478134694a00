"""The kinds of experiment, one to a file."""

from sionna_qadc.sweep.experiment.schema.fields import Section
from sionna_qadc.sweep.experiment.schema.kinds.error_rates import ErrorRates
from sionna_qadc.sweep.experiment.schema.kinds.packets import Packets
from sionna_qadc.sweep.experiment.schema.kinds.rates import Rates
from sionna_qadc.sweep.experiment.schema.kinds.statistics import Statistics

KINDS: dict[str, type[Section]] = {
    "error-rates": ErrorRates,
    "packets": Packets,
    "achievable-rate": Rates,
    "tap-counts": Statistics,
    "power-delay-profile": Statistics,
}
