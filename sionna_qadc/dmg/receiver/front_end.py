"""From the channel's output to the ADC's input: the carrier, the mixer's faults and the noise.

A rotation cannot be undone on quantized samples. So a prediction is turned forward to meet the
cells, and only their answer is turned back.
"""

from typing import NamedTuple

import numpy as np

from sionna_qadc.dmg.receiver.carrier import STEP, Carrier
from sionna_qadc.dmg.receiver.samples import Samples, Score
from sionna_qadc.dmg.receiver.shrinkage import refined
from sionna_qadc.dmg.receiver.windows import CORE, SIZE

_DISTORTION_SHARE = 0.1  # the least noise behind an ADC, as in QEPDetector
_ONE_THRESHOLD = 0.4  # of distortion; that of 1 bit is 0.57, and that of 2 bits 0.14
_DROWNED = (0.25, 0.5)  # the distortion's share of all errors, for which 1 and 2 steps are enough
_FIRST_NOISE = 0.3  # the least share of the first errors that is put down to noise
_LEAST_NOISE = 1e-5
_BANDS, _LEAST_COLOUR = 16, 0.03  # of the noise's spectrum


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
        self.steps_needed = 1  # to learn the channel from the CEF; the first of them tells
        self._distortion: np.ndarray | None = None

    def answer(
        self,
        samples: Samples,
        carrier: Carrier,
        prediction: Message,
        track: bool = False,
        faults: int = 0,
    ) -> Message:
        """What the samples add to a prediction.

        On the way it learns the first so many ``faults``, and with ``track`` the phase.
        """
        rotation = carrier.rotation(samples.values.shape[2] // CORE)
        turned, mirrored = prediction.mean * rotation, self.faults[1:].any()
        seen = turned + self.faults[0]
        if mirrored:
            seen += self._mirror_image(turned)
        score = samples.score(seen, prediction.variance + self.noise)
        error = score.error
        for index in range(faults):
            shape = samples.present * (_shape(index, turned) if index else 1)
            old = self.faults[index].copy()
            self.faults[index] = refined(old, error, shape, score.precision, axes=(1, 2))
            error -= (self.faults[index] - old) * shape
        if track:
            _track(carrier, turned * samples.present, score)
        if mirrored:
            error -= self._mirror_image(error)
        error *= rotation.conj()
        error += prediction.mean
        return Message(error, np.maximum(1 / score.precision - prediction.variance, self.noise))

    def _mirror_image(self, turned: np.ndarray) -> np.ndarray:
        return self.faults[1] * _shape(1, turned) + self.faults[2] * _shape(2, turned)

    def learn_noise(self, found: np.ndarray, claimed: np.ndarray, signal: np.ndarray) -> None:
        """From the power of the answers' errors, the variance that they claimed, and the signal's
        power, each [R, 1, 1].
        """
        if self._distortion is None:  # the first answer was to an input of unit power
            self._distortion = claimed - self.noise
            # The distortion passes for Gaussian noise as far as real noise drowns it.
            self.steps_needed = 1 + int(np.searchsorted(_DROWNED, np.max(self._distortion / found)))
            rest = np.maximum(found - self._distortion, _FIRST_NOISE * found)
            noise = np.where(self._distortion > _ONE_THRESHOLD, found / claimed, rest)
        else:
            # Behind one threshold the taps' scale answers the same error, and both would overshoot.
            share = np.clip(self.noise / claimed, 0.1, 1)
            pace = np.where(self._distortion > _ONE_THRESHOLD, share, share**-0.5)
            noise = self.noise * np.clip(found / claimed, 1e-3, 1e3) ** pace
        floor = _DISTORTION_SHARE * self._distortion * (signal + noise)
        self.noise = np.maximum(np.maximum(noise, floor), _LEAST_NOISE)

    def learn_colour(self, spectra: np.ndarray) -> None:
        """Given the errors' power spectrum [R, 2, SIZE]. Filters colour oversampled noise."""
        bands = spectra.reshape(len(spectra), _BANDS, -1).mean(2) + 1e-20
        bands = np.maximum(bands / bands.mean(1, keepdims=True), _LEAST_COLOUR)
        bands = np.concatenate([bands[:, -1:], bands, bands[:, :1]], 1)
        places = (np.arange(2 * SIZE) + 0.5) * _BANDS / (2 * SIZE) + 0.5
        colour = [np.interp(places, np.arange(_BANDS + 2), row) for row in bands]
        self.colour = np.array(colour, np.float32).reshape(-1, 1, 2, SIZE)


def _shape(fault: int, turned: np.ndarray) -> np.ndarray:
    """What unequal gains or phases of I and Q add (1), or a skew in their timing (2)."""
    if fault == 1:
        return turned.conj()
    skew = np.zeros_like(turned)
    skew[..., 1:-1] = turned[..., 2:] - turned[..., :-2]
    return skew.conj()


def _track(carrier: Carrier, turned: np.ndarray, score: Score) -> None:
    """Updates the phase, and takes what that explains out of the score's error."""
    antennas, windows, _ = turned.shape
    steps, tangent = (antennas, windows, CORE // STEP, -1), (1j * turned).view(np.float32)
    slope = (score.error.view(np.float32) * tangent).reshape(steps).sum(3) * (2 * score.precision)
    # Rail by rail, as with one bit nearly all is learned where the signal crosses an axis.
    curvature = (score.curvature * np.square(tangent)).reshape(steps).sum(3)
    change = carrier.update(slope.sum(0).ravel(), curvature.sum(0).ravel()).astype(np.float32)
    score.error.view(np.float32).reshape(steps)[:] -= tangent.reshape(steps) * change.reshape(
        windows, -1, 1
    )
