"""Q-EP on a span of one packet, and the learning of its model from the same messages.

The three steps are those of ``QEPDetector``: the cells, an LMMSE filter per frequency, and the
constellation. Here the cells turn with the carrier, the guards are known, and the channel drifts.
"""

import numpy as np

from sionna_qadc.dmg.format.preamble import GUARD
from sionna_qadc.dmg.receiver.carrier import Carrier
from sionna_qadc.dmg.receiver.front_end import FrontEnd, Message, Samples
from sionna_qadc.dmg.receiver.guards import follow_guards
from sionna_qadc.dmg.receiver.response import Response
from sionna_qadc.dmg.receiver.shrinkage import shrunk
from sionna_qadc.dmg.receiver.symbols import Symbols
from sionna_qadc.dmg.receiver.windows import (
    CORE,
    SIZE,
    chip_spectra,
    cores_of,
    power,
    sample_spectra,
)

_DAMPING = 0.8  # the weight of the cells' new message
_MOST_SHARE = 0.999  # of their variance that the channel may leave
_NEGATIVE = -np.arange(SIZE) % SIZE
_MIRROR = (SIZE // 2 - np.arange(SIZE)) % SIZE  # pi/2-BPSK is symmetric about a quarter of the rate
_DRIFT_WINDOWS = 4  # fewer are too short to show a drift


class Equalizer:
    """It updates the four parts of the model in place."""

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
        self._load_response()

    def _load_response(self) -> None:
        self._ramps = self.response.ramps(self.symbols.windows)
        self._filters = self.response.seen(self._ramps)
        self._gains = power(self._filters) / self.response.samples_per_chip
        self._power = self._gains.mean((2, 3))[..., None]  # [R, W or 1, 1], of a sample

    @property
    def snr(self) -> float:
        """Per chip, as the mean over the antennas."""
        whitened = (self._gains / self.front_end.colour).sum(2).mean((1, 2))
        return float(np.mean(whitened / self.front_end.noise.ravel()))

    def _output(self, spectra: np.ndarray) -> np.ndarray:
        return cores_of(self._filters * spectra[:, None])

    def _solve(self, output: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per window and frequency: the matched residual, the samples' precision, and the share
        of the symbols' variance that is left.
        """
        assert self._message is not None
        variance = self._message.variance + self.response.error
        weights = 1 / (variance[..., None] * self.front_end.colour)
        residual = sample_spectra(self._message.mean - output)
        residual *= self._filters.conj() * (weights / self.response.samples_per_chip)
        matched, precision = residual.sum((0, 2)), (self._gains * weights).sum((0, 2))
        if image := self.response.image:
            matched -= image * matched[:, _NEGATIVE].conj()
        if real:
            matched += matched[:, _MIRROR].conj()
            precision += precision[:, _MIRROR]
        return matched, precision, 1 / (1 + precision * self.symbols.variance)

    def _prediction(self, output: np.ndarray) -> Message:
        """The channel's message to the cells, which leaves out what each has said itself."""
        variance, excess = self.symbols.variance, self._power * self.symbols.excess
        if self._message is None or not self.samples.bounds or not variance.any():
            return Message(output, self._power * variance + excess)
        matched, _, left = self._solve(output, self.symbols.real)
        left *= variance
        mean = output + self._output(matched * left)
        spread = self._gains * left[:, None]
        old = self._message.variance + self.response.error
        share = (spread / self.front_end.colour).mean((2, 3))[..., None] / old
        share = np.minimum(share, _MOST_SHARE)
        mean -= share * self._message.mean
        mean *= 1 / (1 - share)
        return Message(mean, spread.mean((2, 3))[..., None] / (1 - share) + excess)

    def _ask_cells(self, track: bool, learn: bool) -> np.ndarray:
        """Renews their message; returns the output of the symbols' message."""
        output = self._output(chip_spectra(self.response.sent(self.symbols.chips())))
        prediction = self._prediction(output)
        new = self.front_end.answer(self.samples, self.carrier, prediction, track, learn)
        if (old := self._message) is not None and self.samples.bounds:
            weight = np.where(self.symbols.variance > 0, _DAMPING, 1).astype(np.float32)
            std = weight * np.sqrt(new.variance) + (1 - weight) * np.sqrt(old.variance)
            new = Message(weight * new.mean + (1 - weight) * old.mean, np.square(std))
        self._message = new
        return output

    def _equalize(self, output: np.ndarray, real: bool) -> tuple[np.ndarray, np.ndarray]:
        """The step [W, CORE] from the symbols' message to the channel's, and its variance."""
        matched, precision, left = self._solve(output, real)
        gain = (precision * left).mean(1, keepdims=True) + 1e-12
        step = cores_of((matched * (left / gain))[:, None])
        return step, left.mean(1, keepdims=True) / gain

    def synchronize(self) -> None:
        """Finds the phase and the clock's drift from the guards alone."""
        # Nothing is cancelled, as even the guards are not yet where the model has them.
        silence = np.zeros_like(self.samples.values)
        unknown = Message(silence, self._power * np.ones_like(self.symbols.variance))
        self._message = self.front_end.answer(self.samples, self.carrier, unknown)
        matched, precision, _ = self._solve(silence, real=False)
        left = 1 / (1 + precision)
        gain = (precision * left).mean(1, keepdims=True) + 1e-12
        estimate = cores_of((matched * (left / gain))[:, None]).ravel()
        doubt = left.mean(1, keepdims=True) / gain
        guards = self.symbols.guards
        present = self.samples.present.ravel()[:: self.response.samples_per_chip]
        guards = guards[guards + GUARD.size <= present.sum()]
        variance = doubt[guards // CORE, 0]
        follow_guards(estimate, guards, variance, self.carrier, self.response)
        self._message = None
        self._load_response()

    def iterate(self, track: bool = True, learn: bool = False) -> None:
        """One pass from the symbols to the cells and back."""
        output = self._ask_cells(track, learn and track)
        if self.symbols.variance.any():
            self.symbols.update(*self._equalize(output, self.symbols.real))
        if learn:
            self._learn(track)

    def _learn(self, faults: bool) -> None:
        """A step of expectation maximization in the taps, the drift, the image and the noise."""
        assert self._message is not None
        response, (mean, claimed) = self.response, self._message
        chips, factor = self.symbols.chips(posterior=True), response.samples_per_chip
        spectra, present = chip_spectra(response.sent(chips)), self.samples.present
        filled = present.mean(1, keepdims=True, dtype=np.float32)
        # The symbols' posterior variance, most of which is where the channel is weak.
        precision = (self._gains / claimed[..., None]).sum((0, 2))
        doubt = 1 / (1 + precision * self.symbols.variance)
        doubt *= self.symbols.doubt / doubt.mean(1, keepdims=True)
        weights = 1 / (claimed + 2 * self._power * self.symbols.doubt)

        residual = (mean - self._output(spectra)) * present
        if faults:
            self._learn_image(chips, residual, weights)
        cross = sample_spectra(residual, False)
        cross *= spectra.conj()[:, None]
        if doubt.any():
            cross -= self._filters * (CORE * filled * doubt)[:, None]
        energy = (power(spectra) + SIZE * doubt) * filled
        if self.symbols.windows >= _DRIFT_WINDOWS:
            response.learn_drift(self._ramps, energy, cross, weights[..., 0])
        response.learn_taps(self._ramps, energy, cross, weights[..., 0])
        self._load_response()

        if response.image:
            spectra = chip_spectra(response.sent(chips))
        residual = (mean - self._output(spectra)) * present
        unknown = self._gains * (filled * doubt)[:, None]
        found = power(residual).mean(2, keepdims=True) + unknown.mean((2, 3))[..., None]
        found += response.error * filled  # what the taps have taken up of the noise
        self.front_end.learn_noise(found, claimed * filled + 1e-20, np.square(weights))
        if factor == 2:
            errors = power(sample_spectra(residual, False)) / (factor * CORE) + unknown
            self.front_end.learn_colour((errors * np.square(weights)[..., None]).sum(1))

    def _learn_image(self, chips: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> None:
        """Takes what the new image explains out of ``residual``."""
        shape, old = (
            self._output(chip_spectra(chips.conj())) * self.samples.present,
            self.response.image,
        )
        slope, curvature = np.sum(residual * shape.conj() * weights), np.sum(power(shape) * weights)
        self.response.image = complex(shrunk(old + slope / (curvature + 10), curvature))
        residual -= (self.response.image - old) * shape
