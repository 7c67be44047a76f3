"""`log` and `expm1` for compiled code. Unlike calls to libm they inline, so a loop over rows can use vector registers.

Both are within 2 ulp of the exact value, and give the same bits in a vector lane as alone.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from mec_gym.support.compiling import compiled

_MANTISSA_BITS, _BIAS = 52, 1023
_MANTISSA_MASK = 2**_MANTISSA_BITS - 1
_ONE, _ROOT_HALF = _BIAS << _MANTISSA_BITS, 0x3FE6A09E667F3BCD
# In a float of this size the last bit is worth 1, so adding it rounds, and leaves the integer in the low bits.
_WHOLE, _WHOLE_BITS = 2.0**_MANTISSA_BITS, (_BIAS + _MANTISSA_BITS) << _MANTISSA_BITS
# The first part has trailing zeros, so its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ATANH_SERIES = tuple(2 / odd for odd in range(3, 23, 2))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(2, 14))


@intrinsic
def _recast(typing_context: Any, value: Any) -> Any:
    """The bits of a float as an integer, or the reverse."""
    other = types.int64 if isinstance(value, types.Float) else types.float64
    return other(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(other))


@intrinsic
def _polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Estrin's scheme, whose chains are shorter than Horner's. The constant term comes first."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power, terms = args[0], [builder.extract_value(args[1], index) for index in range(len(coefficients))]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            sums = [builder.fadd(a, builder.fmul(b, power, flags=["contract"]), flags=["contract"]) for a, b in pairs]
            power, terms = builder.fmul(power, power), sums + terms[2 * len(sums) :]
        return terms[0]

    return types.float64(x, coefficients), build


@compiled
def square(x: float) -> float:
    """Far quicker to compile than `x**2`."""
    return x * x


@compiled
def log(x: float) -> float:
    """For finite `x` of 1e-300 or more."""
    shifted = _recast(x) + (_ONE - _ROOT_HALF)
    exponent = _recast((shifted >> _MANTISSA_BITS) | _WHOLE_BITS) - (_WHOLE + _BIAS)
    excess = _recast((shifted & _MANTISSA_MASK) + _ROOT_HALF) - 1
    ratio = excess / (2 + excess)
    return exponent * math.log(2) + (
        excess - ratio * (excess - square(ratio) * _polynomial(square(ratio), _ATANH_SERIES))
    )


@compiled
def log1p(x: float) -> float:
    """The plain log, corrected for the rounding of its argument."""
    total = 1 + x
    return log(total) - ((total - 1) - x) / total


@compiled
def serial_log1p(x: float) -> float:
    """For searches, whose steps wait on each other: libm's log answers sooner, though it cannot be vectorised."""
    total = 1 + x
    return math.log(total) - ((total - 1) - x) / total


@compiled
def expm1(x: float) -> float:
    """For `x` of 0 or more. Past 700 it stays at `expm1(700)`."""
    x = min(x, 700.0)
    rounded = x * (1 / math.log(2)) + _WHOLE
    doublings = rounded - _WHOLE
    rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    scale = _recast((_recast(rounded) + _BIAS) << _MANTISSA_BITS)
    return scale * (rest + rest * rest * _polynomial(rest, _EXP_SERIES)) + (scale - 1)
