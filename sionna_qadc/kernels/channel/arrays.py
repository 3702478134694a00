"""How the channel's kernels take and return complex arrays."""

import math

import numpy as np


def rails(array: np.ndarray) -> np.ndarray:
    """A contiguous complex array as real numbers, with its parts on a last axis."""
    array = np.ascontiguousarray(array)
    return array.reshape(-1).view(array.real.dtype).reshape(*array.shape, 2)


def result(dtype: np.dtype, *shape: int) -> np.ndarray:
    """An empty array on a cache line, which TensorFlow takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
