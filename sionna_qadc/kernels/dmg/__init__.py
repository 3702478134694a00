"""The kernels of the 802.11ad receiver."""
