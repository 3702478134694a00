"""The kernels of the channel models."""
