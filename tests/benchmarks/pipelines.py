"""Our detectors against the Sionna blocks that they replace, on the same input."""

import functools

import numpy as np
import tensorflow as tf
from sionna.phy import mimo, ofdm
from sionna.phy.channel import FlatFadingChannel
from sionna.phy.mapping import QAMSource

import sionna_qadc as qadc
from tests.benchmarks.timing import compiled, in_turns, table
from tests.reference import grids

# Antennas, carriers, bits per symbol, ADC bits and noise; 4 streams, and 16 slots of 14 symbols.
GRIDS = {
    "4x16, 48 carriers, 16-QAM, 3 bits": (16, 48, 4, 3, 0.3),
    "4x8, 72 carriers, QPSK, 1 bit": (8, 72, 2, 1, 0.1),
}


def _rows(case, theirs, ours):
    """``theirs`` and ``ours`` map names to a block and its inputs."""
    blocks = theirs | ours
    calls = [functools.partial(compiled(block), *inputs) for block, inputs in blocks.values()]
    base, *times = in_turns(calls, budget=2.0)
    pairs = zip(ours, times, strict=True)
    return [[case, name, 1e3 * time, *theirs, time / base] for name, time in pairs]


def _grid(case):
    antennas, carriers, bits, adc_bits, no = GRIDS[case]
    grid, adc = grids.kronecker(carriers + 4, 4), qadc.LowResADC(adc_bits, auto_range=True)
    rng = np.random.default_rng(1)
    r = grids.receive(grid, rng, no, antennas=antennas, batch=16, bits=bits).r
    y, no = qadc.ResourceGridADC(adc)(r), tf.constant(no)
    estimator = qadc.ResourceGridEstimator(adc, grid)
    inputs = y, *estimator(y, no), no
    streams = mimo.StreamManagement(np.ones([1, 4], int), 1)
    lmmse = ofdm.LinearDetector("lmmse", "bit", "app", grid, streams, "qam", bits)
    detector = functools.partial(
        qadc.ResourceGridDetector, adc, "qam", bits, resource_grid=grid, estimated_from_y=False
    )
    ours = {
        "`ResourceGridDetector`": (detector(), inputs),
        "with `refine_channel`": (detector(refine_channel=True), inputs),
        "`ResourceGridEstimator`": (estimator, (y, no)),
    }
    return _rows(case, {"`LinearDetector`": (lmmse, inputs)}, ours)


def _flat():
    adc, no = qadc.LowResADC(2, auto_range=True), 0.1
    r, h = FlatFadingChannel(4, 16, return_channel=True)(QAMSource(4)([4096, 4]), no)
    inputs = adc(r), h, no * tf.eye(16, batch_shape=[4096], dtype=tf.complex64)
    theirs = {"`EPDetector`": (mimo.EPDetector("bit", 4), inputs)}
    ours = {"`FlatEPDetector`": (qadc.FlatEPDetector(adc, "qam", 4), inputs)}
    return _rows("flat 4x16, 4,096 vectors, 16-QAM, 2 bits", theirs, ours)


def pipelines():
    rows = [row for case in GRIDS for row in _grid(case)] + _flat()
    header = ["case", "ours", "ms per batch", "Sionna's", "our time / its time"]
    return table("In Sionna's pipelines", header, rows)
