"""A code as a user would write it."""

import tensorflow as tf

import sionna_qadc as qadc


class Repetition(qadc.Code):
    def __init__(self, k, times=3, **kwargs):
        super().__init__(k, times * k, **kwargs)
        self.times = times

    def encode(self, bits):
        return tf.tile(bits, [1, self.times])

    def estimate_bits(self, llr):
        return sum(tf.split(llr, self.times, axis=1))

    def estimate_codeword(self, llr):
        return tf.tile(self.estimate_bits(llr), [1, self.times])
