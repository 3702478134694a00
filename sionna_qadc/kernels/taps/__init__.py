"""The kernels of Q-BCJR and Q-BP."""
