"""Encoding and sum-product decoding of any code with a sparse parity-check matrix."""
