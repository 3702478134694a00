"""Packets over the air in plain NumPy, apart from the impairments of the package."""

import functools

import numpy as np
import scipy.fft

from sionna_qadc import DMGTransmitter

# The SNR per chip in dB at which an ideal receiver loses a tenth of 1,000-byte packets.
IDEAL = dict(enumerate([-2.5, 0.1, 1.4, 2.7, 3.6, 3.1, 4.4, 5.7, 6.6, 8.5, 10.2, 12.0], 1))


@functools.cache
def packet(mcs, length, **fields):
    """Its chips and its payload."""
    psdu = np.random.default_rng(mcs).integers(0, 256, length, np.uint8)
    transmitter = DMGTransmitter(mcs, length)
    transmitter.header = transmitter.header._replace(**fields)
    x = transmitter(np.unpackbits(psdu, bitorder="little")[None])
    return x.numpy().ravel(), psdu.tobytes()


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def received(x, snr_db, rng, *, start=400, taps=((1,),), offset=0, factor=1, drift=0, walk=0):
    """[antennas, samples] at about unit power, through a raised cosine of roll-off 0.25."""
    size = scipy.fft.next_fast_len(x.size + 1200)
    spectrum = np.fft.fft(x, size) * np.fft.fft(taps, size)
    time, fine = np.arange(size * factor) / factor, 16 if drift or start % 1 else factor
    edge = np.abs(np.fft.fftfreq(size * fine, 1 / fine)) * 4 - 1.5
    pulse = np.cos(np.pi / 2 * np.clip(edge, 0, 1)) ** 2 if fine > 1 else 1
    places, grid = fine * (time * (1 + drift) - start), np.arange(size * fine)
    rows = fine * np.fft.ifft(np.tile(spectrum, fine) * pulse)
    z = np.array([np.interp(places % grid.size, grid, row) for row in rows])
    phase = 2 * np.pi * (rng.random() + offset / 1.76e9 * time)
    phase += np.cumsum(rng.normal(size=time.size)) * np.sqrt(walk / factor)
    no = factor * 10 ** (-snr_db / 10)
    return (z * np.exp(1j * phase) + np.sqrt(no) * noise(rng, *z.shape)) / np.sqrt(1 + no)
