"""Pilots through known taps, for the estimators' tests."""

import numpy as np
import pytest

from sionna_qadc import LSChannelEstimator, SparseChannelEstimator
from tests.reference import oracles
from tests.reference.scenes import complex_normal

both = pytest.mark.parametrize("kind", [LSChannelEstimator, SparseChannelEstimator])


def sound(h, pilots, no, adc, rng):
    r = np.array(list(map(oracles.convolve, np.asarray(pilots)[:, 0], h)))[:, None]
    r += np.sqrt(no) * complex_normal(rng, *r.shape)
    return adc(r).numpy() if adc else r


def sparse_taps(rng, batch=16, antennas=4, streams=1, length=60, paths=5):
    support = rng.random((batch, 1, 1, length)).argsort(-1) < paths
    return (
        complex_normal(rng, batch, antennas, streams, length) * support / np.sqrt(paths * streams)
    )


def squared_error(estimate, h):
    return np.mean(abs(np.reshape(estimate, h.shape) - h) ** 2)
