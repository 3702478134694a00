"""Experiment files, resumable sweeps, their results and plots.

``api`` and ``launch`` lead an experiment through ``experiment/``, ``simulation/``, ``runner/``,
``storage/`` and ``report/``, which meet in the records of ``counts`` and ``results``. TensorFlow
loads only once there is something to simulate.
"""
