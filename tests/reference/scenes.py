"""Seeded inputs for the detectors, with the oracles' answers."""

import numpy as np
from sionna.phy.mapping import Constellation

from sionna_qadc import LowResADC
from tests.reference import oracles

MODULATIONS = {"bpsk": ("pam", 1), "4pam": ("pam", 2), "qpsk": ("qam", 2), "16qam": ("qam", 4)}


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def assert_llrs_match(actual, expected):
    """Within 1e-3 (1 + |LLR|) up to 20; beyond that, of the right sign and as large."""
    actual = np.asarray(actual)
    assert actual.shape == expected.shape
    exact = np.abs(expected) <= 20
    np.testing.assert_allclose(actual[exact], expected[exact], rtol=1e-3, atol=1e-3)
    assert np.all((actual * np.sign(expected))[~exact] > 19.97)


def tables(adc):
    """The oracles' form of an ADC; that of mixed resolutions is built from single ones."""
    if isinstance(adc.num_bits, tuple):
        return [tables(LowResADC(bits, precision=adc.precision)) for bits in adc.num_bits]
    return adc.levels.numpy(), adc.thresholds.numpy()


class Scene:
    """A batch of frames. `dominant` lists each frame's dominant delays; None means all."""

    def __init__(
        self,
        modulation="bpsk",
        bits=2,
        symbols=6,
        num_taps=3,
        antennas=2,
        streams=(1, 1),
        dominant=(None, None),
        no=0.4,
        prior=0.0,
        err_var=0.0,
        wrong=False,
        seed=0,
        precision="single",
    ):
        rng = np.random.default_rng(seed)
        batch, count = len(dominant), streams[0] * streams[1]
        self.modulation, self.precision, self.no = MODULATIONS[modulation], precision, no
        self.points = Constellation(*self.modulation, precision="double")().numpy()
        self.adc = (
            bits if isinstance(bits, LowResADC | None) else LowResADC(bits, precision=precision)
        )
        self.taps = np.array([np.isin(range(num_taps), d or range(num_taps)) for d in dominant])
        self.sent = rng.integers(len(self.points), size=(batch, count, symbols))

        def draw_channel():
            shape = np.where(self.taps, 1, 0.3)[:, None, None] / np.sqrt(count * num_taps)
            return complex_normal(rng, batch, antennas, count, num_taps) * shape

        self.channel = draw_channel()
        r = np.array(list(map(oracles.convolve, self.points[self.sent], self.channel)))
        r = (r + np.sqrt(no) * complex_normal(rng, *r.shape))[:, None]
        self.r, self.y = r, r if self.adc is None else self.adc(r).numpy()
        self.channel = draw_channel() if wrong else self.channel
        self.h = self.channel.reshape(batch, 1, antennas, *streams, 1, num_taps)
        self.shape = (batch, *streams, symbols * self.modulation[1])
        self.prior = prior * rng.normal(size=self.shape) if prior else None
        self.err_var = err_var * rng.random(self.h.shape) if err_var else None

    def detect(self, kind, **options):
        detector = kind(self.adc, *self.modulation, precision=self.precision, **options)
        return detector(self.y, self.h, self.no, self.prior, self.err_var, self.taps).numpy()

    def frames(self):
        adc = self.adc and tables(self.adc)
        for b, h in enumerate(self.channel):
            prior, error = None, 0.0
            if self.prior is not None:
                prior = oracles.symbol_logits(
                    self.prior[b].reshape(h.shape[1], -1), len(self.points)
                )
            if self.err_var is not None:
                error = self.err_var[b].reshape(h.shape)
            yield oracles.Frame(
                self.y[b, 0], h, self.no, self.taps[b], adc, self.points, prior, error
            )

    def logits(self, oracle, **options):
        return np.array([oracle(frame, **options) for frame in self.frames()])

    def llrs(self, oracle, **options):
        return oracles.llrs(self.logits(oracle, **options)).reshape(self.shape)
