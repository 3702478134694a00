"""Vectorized ``exp``, ``log`` and the logarithm of a Gaussian's mass in an ADC cell."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.polynomial import chebyshev
from scipy import special

from sionna_qadc.kernels.support.jit import inline
from sionna_qadc.kernels.support.simd import if_less, maximum, minimum, operation

_LIMIT = 1e9  # standard deviations; their squares still add up in single precision
_MILLS_SCALE = 4.0


def _info(v: Any) -> np.finfo:
    return np.finfo(np.float32 if isinstance(v.type.element, ir.FloatType) else np.float64)


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [like.type.element(value)] * like.type.count)


def _bits(builder: Any, v: Any) -> Any:
    return builder.bitcast(v, ir.VectorType(ir.IntType(_info(v).bits), v.type.count))


def by_precision(single: float, double: float) -> Any:
    return operation(lambda _, v: _constant(v, single if _info(v).bits == 32 else double))


def _polynomial(coefficients: Callable[[int], Sequence[float]], single: int, double: int) -> Any:
    """Horner's rule, to the degree that each precision needs."""

    def emit(builder: Any, x: Any) -> Any:
        *lower, top = coefficients(single if _info(x).bits == 32 else double)
        total = _constant(x, float(top))
        for term in reversed(lower):
            product = builder.fmul(total, x, flags=("contract",))
            total = builder.fadd(product, _constant(x, float(term)), flags=("contract",))
        return total

    return operation(emit)


def _mills_coefficients(degree: int) -> Sequence[float]:
    def scaled_tail(u: Any) -> Any:
        t = (u + 1) / 2
        return 0.5 * special.erfcx(_MILLS_SCALE * (1 / t - 1) / math.sqrt(2)) / t

    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_tail, degree)))


def _emit_scale(builder: Any, v: Any, rounded: Any) -> Any:
    # The low bits of `rounded` hold a whole number, which goes into the exponent of `v`.
    whole = _bits(builder, rounded)
    shifted = builder.shl(whole, _constant(whole, _info(v).nmant))
    return builder.bitcast(builder.add(_bits(builder, v), shifted), v.type)


def _exponent_bits(builder: Any, v: Any) -> Any:
    # Counted from sqrt(1/2), which leaves a mantissa between that and sqrt(2).
    bits = builder.sub(_bits(builder, v), _bits(builder, _constant(v, math.sqrt(0.5))))
    return builder.ashr(bits, _constant(bits, _info(v).nmant))


def _emit_mantissa(builder: Any, v: Any) -> Any:
    exponent = _exponent_bits(builder, v)
    shifted = builder.shl(exponent, _constant(exponent, _info(v).nmant))
    return builder.bitcast(builder.sub(_bits(builder, v), shifted), v.type)


_scale = operation(_emit_scale)
_mantissa = operation(_emit_mantissa)
_exponent = operation(lambda builder, v: builder.sitofp(_exponent_bits(builder, v), v.type))
_least_exponent = by_precision(-86.0, -707.0)
_rounder = by_precision(1.5 * 2.0**23, 1.5 * 2.0**52)
narrow_width = by_precision(0.1, 2e-3)
_exp_series = _polynomial(lambda n: [1 / math.factorial(k) for k in range(n + 1)], 6, 12)
_log_series = _polynomial(lambda n: [2 / (2 * k + 1) for k in range(n + 1)], 3, 10)
_mills_series = _polynomial(_mills_coefficients, 9, 22)
_LN2 = math.log(2)
_LN2_HEAD = 355 / 512  # so few bits that its multiples are exact
DENSITY_PEAK = 1 / math.sqrt(2 * math.pi)


@inline
def exp(x: Any) -> Any:
    """For x up to about 80. Very negative x give nearly the least normal number."""
    x = maximum(x, _least_exponent(x))
    rounded = x * (1 / _LN2) + _rounder(x)
    whole = rounded - _rounder(x)
    return _scale(_exp_series(x - whole * _LN2_HEAD - whole * (_LN2 - _LN2_HEAD)), rounded)


@inline
def log(x: Any) -> Any:
    """For positive normal x."""
    mantissa = _mantissa(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return _exponent(x) * _LN2 + ratio * _log_series(ratio * ratio)


@inline
def mills(x: Any) -> Any:
    """``P(z > x) exp(x^2 / 2)`` for x >= 0, which neither underflows nor cancels."""
    t = _MILLS_SCALE / (x + _MILLS_SCALE)
    return t * _mills_series(2.0 * t - 1.0)


@inline
def clip(z: Any) -> Any:
    """Limits a distance in standard deviations."""
    return minimum(maximum(z, -_LIMIT), _LIMIT)


@inline
def log_tail(near: Any) -> Any:
    """``log P(z > near)`` for a standard normal z."""
    exponent = -0.5 * near * near
    ratio = mills(maximum(near, 0.0 - near))
    mass = if_less(near, 0.0, 1.0 - ratio * exp(exponent), ratio)
    return log(mass) + if_less(near, 0.0, 0.0, exponent)


@inline
def log_interval(low: Any, high: Any, width: Any, may_be_narrow: bool) -> Any:
    """``log P(low < z <= high)``; ``width`` is their difference, free of rounding."""
    near, far = maximum(low, 0.0 - high), maximum(high, 0.0 - low)
    centre, exponent = 0.5 * (near + far), -0.5 * near * near
    ratio = mills(maximum(near, 0.0 - near))
    beyond = mills(far) * exp(if_less(near, 0.0, -0.5 * far * far, 0.0 - width * centre))
    mass = if_less(near, 0.0, 1.0 - ratio * exp(exponent), ratio) - beyond
    exponent = if_less(near, 0.0, 0.0, exponent)
    if may_be_narrow:
        reach, limit = width * (1.0 + centre), narrow_width(width)
        series = DENSITY_PEAK * width * (1.0 + width * width * (centre * centre - 1.0) * (1 / 24))
        mass = if_less(reach, limit, series, mass)
        exponent = if_less(reach, limit, -0.5 * centre * centre, exponent)
    return log(mass) + exponent
