"""Expectation maximization of the channel and the noise, from the messages of Q-EP."""

import numpy as np

from sionna_qadc.dmg.receiver.front_end import FrontEnd, Message
from sionna_qadc.dmg.receiver.response import Response, Statistics
from sionna_qadc.dmg.receiver.samples import Samples
from sionna_qadc.dmg.receiver.shrinkage import refined
from sionna_qadc.dmg.receiver.symbols import Symbols
from sionna_qadc.dmg.receiver.windows import CORE, SIZE, chip_spectra, power, sample_spectra

_CAUTION = 2.0  # how much worse than noise an unknown symbol's share of a sample counts


def learn_image(message: Message, samples: Samples, symbols: Symbols, response: Response) -> None:
    """One step in the transmitter's I/Q imbalance."""
    chips = symbols.chips(posterior=True)
    output, shape = (response.output(chip_spectra(x)) for x in (response.sent(chips), chips.conj()))
    residual, shape = (message.mean - output) * samples.present, shape * samples.present
    weights = _weights(message, symbols, response)
    response.image = complex(refined(response.image, residual, shape, weights, (0, 1, 2)).item())


def _weights(message: Message, symbols: Symbols, response: Response) -> np.ndarray:
    return 1 / (message.variance + _CAUTION * response.filters.power * symbols.doubt)


def learn_model(
    message: Message,
    samples: Samples,
    symbols: Symbols,
    response: Response,
    front_end: FrontEnd,
    spectra: np.ndarray,
    output: np.ndarray,
) -> np.ndarray:
    """One step in the taps, the drift and the noise.

    The chips' posterior mean has these ``spectra``, and gives ``output``; the new one is returned.
    """
    (mean, claimed), present, filled = message, samples.present, samples.filled
    filters, weights = response.filters, _weights(message, symbols, response)
    residual = (mean - output) * present
    cross = sample_spectra(residual, margins=False)
    cross *= spectra.conj()[:, None]
    doubt = np.zeros((len(filled), 1, 1), np.float32)
    if symbols.doubt.any():  # the symbols' posterior variance, mostly where the channel is weak
        left = 1 / (1 + (filters.gains / claimed[..., None]).sum((0, 2)) * symbols.variance)
        doubt = (left * (filled * symbols.doubt / left.mean(1, keepdims=True)))[:, None]
        cross -= filters.spectra * (CORE * doubt)
    colour = weights.sum(0)[:, 0] @ (power(spectra) + SIZE * doubt[:, 0])
    response.learn(Statistics(cross, weights[..., 0], CORE * filled[:, 0], colour))

    output = response.output(spectra)
    residual = (mean - output) * present
    unknown, weights = response.filters.gains * doubt, np.square(weights)
    found = power(residual).mean(2, keepdims=True) + unknown.mean((2, 3))[..., None]
    found += response.error * filled  # what the taps have taken up of the noise
    weights /= (weights * filled).sum(1, keepdims=True) + 1e-30
    found, claimed = (
        (weights * v).sum(1, keepdims=True) + 1e-12 for v in (found, claimed * filled)
    )
    front_end.learn_noise(found, claimed, response.filters.power.mean(1, keepdims=True))
    if response.samples_per_chip == 2:
        errors = power(sample_spectra(residual, margins=False)) / (2 * CORE) + unknown
        front_end.learn_colour((errors * weights[..., None]).sum(1))
    return output
