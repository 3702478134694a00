"""The two engines on frames too large to enumerate, and the choice between them."""

import itertools
import tracemalloc

import numpy as np
import pytest
import tensorflow as tf

from sionna_qadc import DominantTapSelector, QBCJRDetector, QBPDetector
from sionna_qadc.detection.taps import engines
from sionna_qadc.kernels.taps import bcjr, bp, run, table
from tests.reference import oracles
from tests.reference.scenes import Scene, assert_llrs_match

both_detectors = pytest.mark.parametrize("kind", [QBCJRDetector, QBPDetector])
DOMINANT = [[3, 4, 5, 6, 7, 8, 9, 10], [20, 21, 24, 26, 27], [0, 7], [39], [1, 2, 3, 5, 6, 7, 8]]


def long_scene(**options):
    return Scene(**{"symbols": 50, "num_taps": 40, "antennas": 9, "dominant": DOMINANT} | options)


def detect(scene, kind, **options):
    return scene.detect(kind, selector=DominantTapSelector(scene.adc, 8, max_span=8), **options)


@both_detectors
@pytest.mark.parametrize(
    "options", [{"no": 3}, {"no": 0.1, "bits": 1}, {"no": 1, "bits": 4, "symbols": 20, "prior": 2}]
)
def test_the_engines_agree_on_long_channels(kind, options):
    scene = long_scene(**options)
    scene.h[..., 11:20] = scene.h[..., 28:36] = 0  # so that the edges have runs of every length
    assert_llrs_match(detect(scene, kind, engine="numba"), detect(scene, kind, engine="tensorflow"))


def test_a_trellis_with_wide_gaps_equals_enumeration():
    scene = Scene(num_taps=12, symbols=13, antennas=8, no=2, dominant=[[0, 5, 11], [1, 2, 8, 10]])
    assert_llrs_match(scene.detect(QBCJRDetector, engine="numba"), scene.llrs(oracles.enumeration))


@pytest.mark.parametrize(
    ("modulation", "streams", "span", "symbols"),
    [("bpsk", 1, 7, 8), ("qpsk", 1, 5, 5), ("bpsk", 3, 4, 3), ("qpsk", 2, 3, 3), ("bpsk", 5, 3, 2)],
)
def test_every_pattern_of_gaps_equals_enumeration(modulation, streams, span, symbols):
    patterns = itertools.product([False, True], repeat=span - 1)
    dominant = [[0, *itertools.compress(range(1, span), pattern)] for pattern in patterns]
    options = {"streams": (1, streams), "num_taps": span, "symbols": symbols, "prior": 2}
    scene = Scene(modulation, dominant=dominant, **options)
    llr = scene.detect(QBCJRDetector, selector="all", engine="numba")
    assert_llrs_match(llr, scene.llrs(oracles.enumeration))


# Pairs of factors, single factors, pairs of logarithms, and a frame that is redone in logarithms.
LONG_RUNS = [
    {"no": 1},
    {"no": 1, "bits": 1},
    {"no": 0.15},
    {"no": 0.02},
    {"no": 3e-3, "wrong": True},
]


def long_run(**options):
    """A trellis of 4,096 branches, on a frame whose middle gets a table."""
    dominant = [[0, 1, 2, 3, 4, 5], [1, 2, 4, 6]]
    return Scene("qpsk", symbols=90, num_taps=14, dominant=dominant, prior=1, **options)


@both_detectors
@pytest.mark.parametrize("options", LONG_RUNS)
def test_the_engines_agree_on_each_kind_of_table(kind, options):
    scene = long_run(**options)
    scene.h[..., 7:13] = 0  # a run at each edge that needs the table as well
    llrs = (
        scene.detect(kind, selector=DominantTapSelector(scene.adc, 6, max_span=6), engine=engine)
        for engine in ("numba", "tensorflow")
    )
    assert_llrs_match(*llrs)


def test_segments_look_up_the_same_metrics_again(monkeypatch):
    scene = long_run(no=1)
    expected = scene.detect(QBCJRDetector)
    monkeypatch.setattr(bcjr, "MOST_BYTES", 1)
    np.testing.assert_array_equal(scene.detect(QBCJRDetector), expected)


@both_detectors
def test_results_depend_on_neither_threads_nor_the_rest_of_the_batch(kind, monkeypatch):
    scene, results = long_scene(no=2, prior=1), []
    for threads in (1, 2, 5):  # with five, each frame has fresh memory
        monkeypatch.setattr(
            tf.config.threading, "get_intra_op_parallelism_threads", lambda n=threads: n
        )
        results.append(detect(scene, kind))
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@both_detectors
@pytest.mark.parametrize("most_bytes", [1, 40_000])
def test_recomputing_what_does_not_fit_changes_nothing(kind, most_bytes, monkeypatch):
    scene = long_scene(no=2, prior=1)
    expected = detect(scene, kind)
    for module in (bcjr, bp):
        monkeypatch.setattr(module, "MOST_BYTES", most_bytes)
    np.testing.assert_array_equal(detect(scene, kind), expected)
    monkeypatch.setattr(table, "MOST_BYTES", most_bytes)  # without one, sums round differently
    np.testing.assert_allclose(detect(scene, kind), expected, rtol=1e-5, atol=1e-5)


@both_detectors
@pytest.mark.slow
def test_the_largest_request_runs_in_bounded_memory(kind):
    scene = Scene(num_taps=20, symbols=120, antennas=4, no=0.3, bits=3, dominant=[None])
    tracemalloc.start()
    llr = scene.detect(kind, selector="all")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(llr.ravel() > 0, scene.sent.ravel())
    assert peak < 139 * 2**20 * 4 / 2  # half of what the frame's likelihoods would take


def test_tensorflow_refuses_a_frame_that_it_cannot_hold():
    scene = Scene(num_taps=20, symbols=400, dominant=[None])
    with pytest.raises(ValueError, match=r"TensorFlow engine holds at most.*max_taps"):
        scene.detect(QBPDetector, selector="all", engine="tensorflow")


@pytest.fixture
def numba_calls(monkeypatch):
    calls, kernel = [], run.belief_propagation
    monkeypatch.setattr(run, "belief_propagation", lambda *a: calls.append(1) or kernel(*a))
    return calls


def test_auto_takes_numba_except_under_xla(numba_calls):
    scene = Scene(num_taps=2)
    inputs = tf.constant(scene.y), tf.constant(scene.h), tf.constant(scene.no)
    detector = QBPDetector(scene.adc, "pam", 1)
    expected = detector(*inputs).numpy()
    graph = tf.function(detector)
    assert_llrs_match(graph(*inputs), expected)
    assert len(numba_calls) == 2
    assert_llrs_match(tf.function(graph, jit_compile=True)(*inputs), expected)
    assert len(numba_calls) == 2
    with pytest.raises(ValueError, match="cannot run under XLA"):
        tf.function(QBPDetector(scene.adc, "pam", 1, engine="numba"), jit_compile=True)(*inputs)


def test_auto_takes_tensorflow_beside_a_gpu(numba_calls, monkeypatch):
    monkeypatch.setattr(engines.tf.config, "get_visible_devices", lambda kind: [kind])
    Scene().detect(QBPDetector)
    assert not numba_calls
    Scene().detect(QBPDetector, engine="numba")
    assert numba_calls
