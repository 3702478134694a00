"""The kernels of expectation propagation."""
