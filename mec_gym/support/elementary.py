"""Elementary functions for compiled code.

The compiler cannot vectorise a loop that calls the C maths library. The `log` and `expm1` here are plain arithmetic,
so they are inlined, and a loop over rows can use SIMD instructions. Both are within 2 units in the last place of the
exact value, and give the same bits in a vectorised loop as in a single call.
"""

import math
from functools import partial

import numpy as np

from mec_gym.support.compiling import compiled

# A float64 holds a sign, then its exponent plus a bias, then the bits of its mantissa.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1
_BITS_OF_ONE = _EXPONENT_BIAS << _MANTISSA_BITS
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD

# The last bit of 2^52 is worth 1. Adding it to a small number rounds that to an integer, held in the sum's low bits.
_TWO_TO_52 = 2.0**_MANTISSA_BITS
_BITS_OF_TWO_TO_52 = (_EXPONENT_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS

# These add up to ln 2. The mantissa of the first ends in zeros, so its integer multiples are exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10

# The Taylor coefficients of (2 atanh(s) - 2 s) / s^3 in powers of s^2, and of (exp(r) - 1 - r) / r^2 in powers of r.
_ATANH_SERIES = tuple(2 / odd for odd in range(3, 23, 2))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))

# A float64 overflows a little above exp(709).
_MAX_EXP_ARGUMENT = 700.0


@compiled
def _bits_of(x: float) -> int:
    """Return the integer that has the same 64 bits as `x`."""
    return np.float64(x).view(np.int64)  # type: ignore[return-value]


@compiled
def _float_of(bits: int) -> float:
    """Return the float that has these 64 bits."""
    return np.int64(bits).view(np.float64)


@partial(compiled, fastmath={"contract"})
def _polynomial(x: float, c: tuple[float, ...]) -> float:
    """Return `c[0] + c[1] x + c[2] x^2 + ...` for 10 or 12 coefficients `c`.

    It uses Estrin's scheme, in which fewer operations wait for each other than in Horner's.
    """
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2
    middle = (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2
    high = c[8] + c[9] * x
    if len(c) > 10:
        high += (c[-2] + c[-1] * x) * x2
    return low + middle * x4 + high * (x4 * x4)


@compiled
def square(x: float) -> float:
    """Return `x * x`, which numba compiles far more quickly than `x**2`."""
    return x * x


@compiled
def log(x: float) -> float:
    """Return the natural logarithm of a finite `x` of 1e-300 or more.

    The bits of `x` are split so that `x = 2^exponent * (1 + f)`, with `1 + f` from sqrt(1/2) to sqrt(2). Then
    `log(1 + f) = 2 atanh(s)` with `s = f / (2 + f)`, and `s` is small enough for a short Taylor series.
    """
    shifted_bits = _bits_of(x) + (_BITS_OF_ONE - _BITS_OF_SQRT_HALF)
    biased_exponent = shifted_bits >> _MANTISSA_BITS
    exponent = _float_of(biased_exponent | _BITS_OF_TWO_TO_52) - (_TWO_TO_52 + _EXPONENT_BIAS)
    f = _float_of((shifted_bits & _MANTISSA_MASK) + _BITS_OF_SQRT_HALF) - 1

    s = f / (2 + f)
    s2 = square(s)
    log_of_mantissa = f - s * (f - s2 * _polynomial(s2, _ATANH_SERIES))
    return exponent * math.log(2) + log_of_mantissa


@compiled
def log1p(x: float) -> float:
    """Return `log(1 + x)`, with a first-order correction for the rounding of `1 + x`."""
    total = 1 + x
    rounding_error = (total - 1) - x
    return log(total) - rounding_error / total


@compiled
def serial_log1p(x: float) -> float:
    """Return `log(1 + x)` by the C library's `log`.

    That has a lower latency than ours, though it cannot be vectorised. So it suits a search, in which each step waits
    for the one before.
    """
    total = 1 + x
    rounding_error = (total - 1) - x
    return math.log(total) - rounding_error / total


@compiled
def expm1(x: float) -> float:
    """Return `exp(x) - 1` for `x` of 0 or more. Above 700 the result stays at `expm1(700)`.

    With `x = doublings * ln 2 + r` for an integer `doublings`, `exp(x) = 2^doublings * exp(r)`. The remainder `r` is
    small enough for a short Taylor series.
    """
    x = min(x, _MAX_EXP_ARGUMENT)
    rounded = x * (1 / math.log(2)) + _TWO_TO_52
    doublings = rounded - _TWO_TO_52
    r = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW

    power_of_two = _float_of((_bits_of(rounded) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    expm1_of_r = r + r * r * _polynomial(r, _EXP_SERIES)
    return power_of_two * expm1_of_r + (power_of_two - 1)
