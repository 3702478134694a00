"""Settings for the tests and for the examples in docstrings."""

import gc
import os

import matplotlib
import pytest
from hypothesis import settings

# Tracing builds millions of objects, which the collector would otherwise walk again and again.
gc.set_threshold(200_000, 50, 100)
if "PYTEST_XDIST_WORKER" in os.environ:  # idle threads spin, on cores that other workers need
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OMP_NUM_THREADS", "1")

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded_sionna():
    from sionna.phy import config

    config.seed = 1
    config.precision = "single"
