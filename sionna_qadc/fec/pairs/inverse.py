"""The information bits of a linear code's codeword."""

from typing import NamedTuple, Self

import numpy as np
import tensorflow as tf


class Inverse(NamedTuple):
    """The bits are the codeword's ``positions``, times ``mix`` unless the code is systematic."""

    positions: np.ndarray  # [k]
    mix: np.ndarray | None  # [k, k]

    @classmethod
    def of(cls, generator: np.ndarray) -> Self:
        """From the codewords [k, n] of the unit vectors."""
        generator = generator.astype(bool)
        copies = generator & (generator.sum(0) == 1)
        if copies.any(1).all():
            return cls(copies.argmax(1), None)
        k, n = generator.shape
        rows, positions = np.packbits(np.hstack([generator, np.eye(k, dtype=bool)]), 1), []
        for i, row in enumerate(rows):
            pivot = int(np.unpackbits(row).argmax())
            if pivot >= n:
                raise ValueError("`encoder` gives different bits the same codeword.")
            others = (rows[:, pivot // 8] & (128 >> pivot % 8) > 0) & (np.arange(k) != i)
            rows[others] ^= row
            positions.append(pivot)
        return cls(np.array(positions), np.unpackbits(rows, 1)[:, n : n + k])

    def apply(self, codeword: tf.Tensor) -> tf.Tensor:
        """[rows, k] from [rows, n]. Both are LLRs or bits: a positive value stands for 1."""
        values = tf.gather(codeword, self.positions, axis=1)
        if self.mix is None:
            return values
        return tf.cast(values > 0, tf.float32) @ tf.cast(self.mix, tf.float32) % 2
