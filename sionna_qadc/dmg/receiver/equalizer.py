"""Q-EP on a span of one packet.

The three steps are those of ``QEPDetector``: the cells, an LMMSE filter per frequency, and the
constellation. Here the cells turn with the carrier, the guards are known, and the channel drifts.
"""

import numpy as np

from sionna_qadc.dmg.receiver.carrier import STEP, Carrier
from sionna_qadc.dmg.receiver.front_end import FrontEnd, Message
from sionna_qadc.dmg.receiver.guards import follow_guards
from sionna_qadc.dmg.receiver.learning import learn_image, learn_model
from sionna_qadc.dmg.receiver.response import Response
from sionna_qadc.dmg.receiver.samples import Samples
from sionna_qadc.dmg.receiver.symbols import Symbols
from sionna_qadc.dmg.receiver.windows import (
    SIZE,
    chip_spectra,
    cores_of,
    phasor,
    sample_spectra,
)
from sionna_qadc.kernels.ep.settings import SAMPLE_DAMPING

_MOST_SOUNDINGS = 3
_MOST_SHARE = 0.999  # of their variance that the channel may leave
_NEGATIVE = -np.arange(SIZE) % SIZE
_MIRROR = (SIZE // 2 - np.arange(SIZE)) % SIZE  # pi/2-BPSK is symmetric about a quarter of the rate


class Equalizer:
    """It updates the parts that it is given in place."""

    def __init__(
        self,
        samples: Samples,
        symbols: Symbols,
        response: Response,
        front_end: FrontEnd,
        carrier: Carrier,
    ) -> None:
        self.samples, self.symbols, self.carrier = samples, symbols, carrier
        self.response, self.front_end = response, front_end
        self._message: Message | None = None  # the cells' last

    def sound(self) -> None:
        """Learns taps, noise and DC from a span of known chips, with nothing known of them yet."""
        samples, front_end = self.samples, self.front_end
        spectra, output = chip_spectra(self.symbols.chips()), np.zeros_like(samples.values)
        for count in range(1, 1 + _MOST_SOUNDINGS):
            known = Message(output, np.zeros_like(front_end.noise))
            message = front_end.answer(samples, self.carrier, known, faults=1)
            output = self._learn(message, spectra, output)
            if count >= front_end.steps_needed:
                break

    def equalize(self) -> None:
        """A linear equalizer, with the phase and the clock's drift from the guards alone."""
        # Nothing is cancelled, as even the guards are not yet where the model has them.
        silence, unit = np.zeros_like(self.samples.values), np.ones_like(self.samples.filled)
        for last in (False, True):
            unknown = Message(silence, self.response.filters.power * unit)
            message = self.front_end.answer(self.samples, self.carrier, unknown)
            chips, doubt = _extrinsic(*self._solve(message, silence, unit, real=False))
            drift, phase = self.response.drift, self.carrier.phase
            follow_guards(chips, doubt, self.symbols, self.samples, self.carrier, self.response)
            if last or self.response.drift == drift:
                break
        turned = (
            chips.reshape(-1, STEP) * phasor((phase - self.carrier.phase) % (2 * np.pi))[:, None]
        )
        self.symbols.hear(turned, doubt / (2 if self.symbols.real else 1))

    def iterate(self, learn: bool = False) -> None:
        """One pass from the symbols to the cells and back, which also tracks the phase."""
        symbols, response = self.symbols, self.response
        output = response.output(chip_spectra(response.sent(symbols.chips())))
        prediction, faults = self._prediction(output), len(self.front_end.faults) * learn
        new = self.front_end.answer(self.samples, self.carrier, prediction, True, faults)
        if (old := self._message) is not None and self.samples.bounds:
            weight = np.where(symbols.variance > 0, SAMPLE_DAMPING, 1).astype(np.float32)
            std = weight * np.sqrt(new.variance) + (1 - weight) * np.sqrt(old.variance)
            new = Message(weight * new.mean + (1 - weight) * old.mean, np.square(std))
        self._message = new
        if symbols.variance.any():
            symbols.hear(*_extrinsic(*self._solve(new, output, symbols.variance, symbols.real)))
            symbols.reply()
        if learn:
            learn_image(new, self.samples, symbols, response)
            spectra = chip_spectra(response.sent(symbols.chips(posterior=True)))
            self._learn(new, spectra, response.output(spectra))

    def _learn(self, message: Message, spectra: np.ndarray, output: np.ndarray) -> np.ndarray:
        parts = self.samples, self.symbols, self.response, self.front_end
        return learn_model(message, *parts, spectra, output)

    def _solve(
        self, message: Message, output: np.ndarray, variance: np.ndarray, real: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The LMMSE step for symbols of this ``variance``, whose mean gives ``output``.

        Returns, as [W, SIZE], the matched residual, its precision, and the share of the variance
        that is left.
        """
        response, filters = self.response, self.response.filters
        weights = 1 / ((message.variance + response.error)[..., None] * self.front_end.colour)
        residual = sample_spectra(message.mean - output)
        residual *= filters.spectra.conj()
        residual *= weights / response.samples_per_chip
        matched, precision = residual.sum((0, 2)), (filters.gains * weights).sum((0, 2))
        if response.image:
            matched -= response.image * matched[:, _NEGATIVE].conj()
        if real:
            matched += matched[:, _MIRROR].conj()
            precision += precision[:, _MIRROR]
        return matched, precision, 1 / (1 + precision * variance)

    def _prediction(self, output: np.ndarray) -> Message:
        """The channel's message to the cells, which leaves out what each has said itself."""
        filters, variance = self.response.filters, self.symbols.variance
        excess = filters.power * self.symbols.excess
        if (old := self._message) is None or not self.samples.bounds or not variance.any():
            return Message(output, filters.power * variance + excess)
        matched, _, left = self._solve(old, output, variance, self.symbols.real)
        left *= variance
        mean = output + self.response.output(matched * left)
        spread = filters.gains * left[:, None]
        share = (spread / self.front_end.colour).mean((2, 3))[..., None]
        share = np.minimum(share / (old.variance + self.response.error), _MOST_SHARE)
        mean -= share * old.mean
        mean *= 1 / (1 - share)
        return Message(mean, spread.mean((2, 3))[..., None] / (1 - share) + excess)


def _extrinsic(
    matched: np.ndarray, precision: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step [W, CORE] from the symbols' message to the channel's, and its variance [W, 1]."""
    gain = (precision * left).mean(1, keepdims=True) + 1e-12
    matched *= left / gain
    return cores_of(matched[:, None]), left.mean(1, keepdims=True) / gain
