"""Vectorized CPU kernels, one folder per job. NumPy in, NumPy out; no TensorFlow."""
