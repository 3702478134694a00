"""TensorFlow's Philox generator and the samplers on top of it; ``core/random.py`` is their twin.

A draw is a stream of 32-bit words that its state, (counter low, counter high, key), fixes. So any
thread can make any part of it.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from sionna_qadc.kernels.support.jit import inline, routine
from sionna_qadc.kernels.support.score import sqrt
from sionna_qadc.kernels.support.simd import Vector, if_less, maximum, minimum, store
from sionna_qadc.kernels.support.special import _polynomial, by_precision, log, mills

STEP = 256  # how far TensorFlow moves the counter for each number that it draws

SPARE = 64  # the room that `uniforms` needs behind the numbers that it is asked for

_BLOCKS = 8  # of four words each, at a time
_FACTORS, _KEY_STEPS = (0xD2511F53, 0xCD9E8D57), (0x9E3779B9, 0xBB67AE85)
_rounder = by_precision(1.5 * 2.0**23, 1.5 * 2.0**52)
_below_one = by_precision(1 - 2.0**-24, 1.0)


def _series(first: int) -> Any:
    def terms(count: int) -> list[float]:
        powers = range(first, first + 2 * count + 1, 2)
        return [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in powers]

    return _polynomial(terms, 6, 11)


_cosine, _sine = _series(0), _series(1)


def _emit_words(builder: Any, low: Any, high: Any, key: Any, offset: Any) -> Any:
    """The words of the blocks from ``offset`` on. Each is worked on in the low half of 64 bits."""
    wide, index = ir.VectorType(ir.IntType(64), _BLOCKS), ir.IntType(32)

    def pick(first: Any, second: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(index, len(lanes))(lanes))

    def spread(number: Any) -> Any:
        return pick(builder.insert_element(wide(None), number, index(0)), wide(None), [0] * _BLOCKS)

    def upper(words: Any) -> Any:
        return builder.lshr(words, wide(32))

    def pack(first: Any, second: Any) -> Any:
        return builder.or_(builder.and_(first, mask), builder.shl(second, wide(32)))

    mask = wide(2**32 - 1)
    a = builder.add(spread(builder.add(low, offset)), wide(list(range(_BLOCKS))))
    c = builder.add(spread(high), builder.zext(builder.icmp_unsigned("<", a, spread(low)), wide))
    b, d, keys = upper(a), upper(c), [spread(key), upper(spread(key))]
    for _ in range(10):
        p = builder.mul(builder.and_(a, mask), wide(_FACTORS[0]))
        q = builder.mul(builder.and_(c, mask), wide(_FACTORS[1]))
        a = builder.xor(upper(q), builder.xor(b, keys[0]))
        b, c, d = q, builder.xor(upper(p), builder.xor(d, keys[1])), p
        keys = [builder.add(k, wide(step)) for k, step in zip(keys, _KEY_STEPS, strict=True)]
    order = [i // 2 + i % 2 * _BLOCKS for i in range(2 * _BLOCKS)]
    return builder.bitcast(pick(pack(a, b), pack(c, d), order), ir.VectorType(index, 4 * _BLOCKS))


@intrinsic
def _words(_: Any, array: Any, low: Any, high: Any, key: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = _emit_words(builder, *values[1:])
        return builder.uitofp(words, context.get_value_type(signature.return_type))

    return Vector(array.dtype, 4 * _BLOCKS)(array, low, high, key, offset), lower


words: Any = _words  # words(array, *state, block): as numbers of the array's type


@routine
def uniforms(out: np.ndarray, state: np.ndarray, skipped: int, first: int, count: int) -> int:
    """Makes ``count`` numbers, from ``first`` on, of the draw that follows ``skipped`` others.

    Returns where they start in ``out``.
    """
    low, high, key, start = state[0], state[1], state[2], STEP * skipped + first // 4
    for at in range(0, first % 4 + count, 4 * _BLOCKS):
        shares = (words(out, low, high, key, start + (at >> 2)) + 0.5) * 2.0**-32
        store(out, at, minimum(shares, _below_one(shares)))
    return first % 4


@inline
def phasor(turns: Any) -> tuple[Any, Any]:
    """The cosine and sine of ``2 pi turns``, from those of half the angle."""
    rest = turns - ((turns + _rounder(turns)) - _rounder(turns))
    cosine, sine = _cosine(rest * rest), rest * _sine(rest * rest)
    return (cosine - sine) * (cosine + sine), 2.0 * sine * cosine


@inline
def normal(uniform: Any, steps: int) -> Any:
    """The Gaussian's quantile: a rough one, and Newton's steps on the logarithm of the tail.

    Two steps reach single precision, and three double.
    """
    share = 0.5 * (2.0 * maximum(uniform, 2.0**-24) - 1.0) + 0.5  # rounds as the twin does
    target = log(minimum(share, 1.0 - share))
    t = sqrt(-2.0 * target)
    x = t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t))
    for _ in range(steps):
        x = maximum(x, 0.0)
        ratio = mills(x)
        x = x + (log(ratio) - 0.5 * x * x - target) * ratio * math.sqrt(2 * math.pi)
    return if_less(share, 0.5, 0.0 - x, x)
