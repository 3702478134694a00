"""The carrier's phase along a span: a steady turn, and a random walk around it."""

from typing import Self

import numpy as np
from scipy.linalg.lapack import dptsv

from sionna_qadc.dmg.receiver.windows import CORE, phasor

STEP = 32  # the chips that share one phase
_WALK = 5e-5 * STEP  # in rad^2 per step; the TGad phase noise of two oscillators moves so fast
_LEAST_STEPS = 3 * CORE // STEP  # fewer tell less of the turn than the STF does


class Carrier:
    """``phase`` stands at the middle of each step, and ``turn`` is in radians per chip."""

    def __init__(self, phase: np.ndarray, turn: float) -> None:
        self.phase, self.turn = phase, turn

    def moved(self, chips: int, windows: int) -> Self:
        """For a span that starts ``chips`` later; beyond this one, the phase just turns on."""
        known = self.phase[chips // STEP :][: windows * CORE // STEP]
        steps = np.arange(1, windows * CORE // STEP - known.size + 1)
        return type(self)(np.append(known, known[-1] + self.turn * STEP * steps), self.turn)

    def rotation(self, samples_per_chip: int) -> np.ndarray:
        """[W, S * CORE]."""
        within = (np.arange(STEP * samples_per_chip) / samples_per_chip - STEP / 2) * self.turn
        rotation = phasor(self.phase % (2 * np.pi))[:, None] * phasor(within)
        return rotation.reshape(-1, CORE * samples_per_chip)

    def update(self, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """A Newton step, given the log-likelihood's derivatives; returns the change of phase."""
        pull = np.zeros(slope.size + 1)
        pull[1:-1] = self.phase[1:] - self.phase[:-1] - self.turn * STEP
        diagonal = _WALK * curvature.astype(float) + (1 + 1e-6)
        diagonal[1:-1] += 1
        coupling = np.full(slope.size - 1, -1.0)
        change = dptsv(diagonal, coupling, _WALK * slope + pull[1:] - pull[:-1])[2]
        self.phase = self.phase + change
        if self.phase.size >= _LEAST_STEPS:
            self.turn = _trend(np.arange(slope.size) * STEP, self.phase)
        return change

    def follow(self, chips: np.ndarray, angles: np.ndarray, precision: np.ndarray) -> None:
        """Takes in the phase errors that were measured at some chips."""
        steps, (slope, curvature) = chips // STEP, np.zeros((2, self.phase.size))
        if steps.size > _LEAST_STEPS * STEP // CORE * 2:
            self.turn = _trend(chips, self.phase[steps] + angles)
        slope[steps], curvature[steps] = angles * precision, precision
        self.update(slope, curvature)


def _trend(time: np.ndarray, values: np.ndarray) -> float:
    time = time - time.mean()
    return float(np.sum(time * values) / np.sum(time * time))
