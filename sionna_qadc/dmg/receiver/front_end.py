"""From the channel's output to the ADC's cells: the carrier, the mixer's faults and the noise.

A rotation cannot be undone on quantized samples. So a prediction is turned forward to meet the
cells, and only their answer is turned back.
"""

from typing import NamedTuple, Self

import numpy as np

from sionna_qadc.dmg.receiver.carrier import STEP, Carrier
from sionna_qadc.dmg.receiver.shrinkage import shrunk
from sionna_qadc.dmg.receiver.stream import Stream
from sionna_qadc.dmg.receiver.windows import CORE, SIZE, power
from sionna_qadc.kernels.dmg.cells import score_rows

_DISTORTION_SHARE = 0.1  # the least noise behind an ADC, as in QEPDetector
_LEAST_NOISE = 1e-5
_BANDS, _LEAST_COLOUR = 16, 0.03  # of the noise's spectrum


class Samples(NamedTuple):
    """A span's samples [R, W, S * CORE]. Behind an ADC, the bounds of their rails too."""

    values: np.ndarray
    present: np.ndarray  # [W, S * CORE]: false beyond the recording or the packet
    bounds: tuple[np.ndarray, ...]

    @classmethod
    def read(cls, stream: Stream, first: int, windows: int, end: int, exact: bool) -> Self:
        """Without ``exact``, an ADC's levels pass for the samples themselves."""
        shape = stream.recording.antennas, windows, -1
        last = first + windows * CORE * stream.samples_per_chip
        values, present = stream.read(first, last), np.zeros(last - first, bool)
        present[max(-first, 0) : max(min(end, stream.recording.length) - first, 0)] = True
        bounds: tuple[np.ndarray, ...] = ()
        if exact and stream.converter is not None:
            lower, upper = stream.converter.bounds(values)
            absent = np.repeat(~present, 2)
            lower[:, absent], upper[:, absent] = -np.inf, np.inf
            bounds = lower.reshape(shape), upper.reshape(shape)
        return cls(values.reshape(shape), present.reshape(shape[1:]), bounds)


class Message(NamedTuple):
    """A Gaussian belief about the channel's output."""

    mean: np.ndarray  # [R, W, S * CORE]
    variance: np.ndarray  # [R, W, 1]


class FrontEnd:
    """What lasts from span to span: the noise, and ``faults``, which are DC, image and skew."""

    def __init__(self, antennas: int) -> None:
        self.noise = np.ones((antennas, 1, 1), np.float32)  # at first, all that there is
        self.colour = np.ones((antennas, 1, 1, 1), np.float32)  # its spectrum over its mean
        self.faults = np.zeros((3, antennas, 1, 1), np.complex64)
        self._floor: np.ndarray | None = None

    def answer(
        self,
        samples: Samples,
        carrier: Carrier,
        prediction: Message,
        track: bool = False,
        learn: bool = False,
    ) -> Message:
        """What the samples add to a prediction. With ``track`` the phase is updated on the way,
        and with ``learn`` the faults.
        """
        antennas, windows, length = samples.values.shape
        rotation = carrier.rotation(length // CORE)
        turned = prediction.mean * rotation
        variance = prediction.variance + self.noise
        error, precision = _score(samples, turned + self._added(turned), variance)
        if self._floor is None:
            self._floor = np.maximum(_DISTORTION_SHARE * (1 / precision - variance), _LEAST_NOISE)
        if learn:
            error = self._learn_faults(turned, error, precision, samples.present)
        if self.faults[1:].any():
            error -= self._added(error) - self.faults[0]
        if track:
            steps = antennas, windows, CORE // STEP, -1
            slope = (error * turned.conj()).imag.reshape(steps).sum(3)
            curvature = (power(turned) * samples.present).reshape(steps).sum(3)
            change = carrier.update(
                *((2 * precision * v).sum(0).ravel() for v in (slope, curvature))
            )
            change = (1j * change).astype(np.complex64).reshape(windows, -1, 1)
            error -= (turned.reshape(steps) * change).reshape(error.shape)
        error *= rotation.conj()
        spread = np.maximum(1 / precision - prediction.variance, self.noise)
        return Message(error + prediction.mean, spread)

    def _added(self, turned: np.ndarray) -> np.ndarray:
        if not self.faults[1:].any():
            return self.faults[0]
        image, skew = _shapes(turned)
        return self.faults[0] + self.faults[1] * image + self.faults[2] * skew

    def _learn_faults(
        self, turned: np.ndarray, error: np.ndarray, precision: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        for fault, shape in zip(self.faults, [np.complex64(1), *_shapes(turned)], strict=True):
            shape = shape * present
            slope, curvature = (
                (v.sum(-1, keepdims=True) * precision).sum(1, keepdims=True)
                for v in (error * shape.conj(), power(shape))
            )
            change = shrunk(fault + slope / (curvature + 10), curvature) - fault
            if change.any():
                fault += change
                error = error - change * shape
        return error

    def learn_noise(self, found: np.ndarray, claimed: np.ndarray, weights: np.ndarray) -> None:
        """Given the power [R, W, 1] of the answers' errors, and the variance that they claimed."""
        assert self._floor is not None
        ratio = (weights * found).sum(1, keepdims=True) / (weights * claimed).sum(1, keepdims=True)
        self.noise = np.maximum(self.noise * ratio, self._floor).astype(np.float32)

    def learn_colour(self, spectra: np.ndarray) -> None:
        """Given the errors' power spectrum [R, 2, SIZE]. Filters colour oversampled noise."""
        bands = spectra.reshape(len(spectra), _BANDS, -1).mean(2) + 1e-20
        bands = np.maximum(bands / bands.mean(1, keepdims=True), _LEAST_COLOUR)
        bands = np.concatenate([bands[:, -1:], bands, bands[:, :1]], 1)
        places = (np.arange(2 * SIZE) + 0.5) * _BANDS / (2 * SIZE) + 0.5
        colour = [np.interp(places, np.arange(_BANDS + 2), row) for row in bands]
        self.colour = np.array(colour, np.float32).reshape(-1, 1, 2, SIZE)


def _shapes(turned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What unequal gains or phases of I and Q add, and what a skew in their timing adds."""
    image = turned.conj()
    skew = np.zeros_like(image)
    skew[..., 1:-1] = image[..., 2:] - image[..., :-2]
    return image, skew


def _score(samples: Samples, mean: np.ndarray, variance: np.ndarray) -> Message:
    """A Newton step of the log-likelihood in ``mean``, and its mean curvature in each window."""
    if not samples.bounds:
        return Message((samples.values - mean) * samples.present, 1 / variance)
    slope, curvature = score_rows(*samples.bounds, mean.view(np.float32), np.sqrt(0.5 * variance))
    count = samples.present.sum(1, keepdims=True, dtype=np.float32)
    precision = np.maximum(0.25 * curvature / np.maximum(count, 1), 1e-3 / variance)
    slope *= 0.5 / precision
    return Message(slope.view(np.complex64), precision)
