"""Discrete Laplace draws from random bits, in integer arithmetic alone.

With E exponential, q = exp(-1/c) and d = c·ln(2/(1+q)), floor(c·E + d) is at least k with
probability 2qᵏ/(1+q), which is the tail of |Z|. E is -ln U in fixed point: U's exponent is a
count of zero bits, and the logarithm of its mantissa comes from a table. So the tail is as finely
resolved as the middle, and no whole watt is skipped out to 42 scales.
"""

from decimal import Context, Decimal
from functools import cache

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.int64]

# The largest scale times the largest E, with this many bits after the point, is below 2⁶³.
FRACTION_BITS = 38
_INDEX_BITS = 16
_REST_BITS = 38
_EXACT = Context(prec=40)


def _fixed(value: Decimal) -> int:
    return round(_EXACT.multiply(value, 1 << FRACTION_BITS))


def _log_table() -> tuple[Words, Words]:
    """ln 2 - ln(1 + i/2¹⁶) for each i, and how far it falls to the next."""
    odd = 2 * np.arange(1 << _INDEX_BITS, 2 << _INDEX_BITS, dtype=np.int64) + 1
    # ln((k+1)/k) = 2·atanh(1/(2k+1)); the third term of its series is below 2⁻⁸⁵.
    falls = (1 << 62) // odd + (1 << 62) // (3 * odd**3)
    precise = np.append(np.cumsum(falls[::-1])[::-1], 0)
    shift = 61 - FRACTION_BITS
    table = (precise + (1 << (shift - 1))) >> shift
    return table[:-1], table[:-1] - table[1:]


_LOGS, _FALLS = _log_table()
_HALVINGS = np.array([_fixed(_EXACT.multiply(_EXACT.ln(2), n)) for n in range(64)], dtype=np.int64)


@cache
def _rounding_offset(scale_w: int) -> int:
    q = _EXACT.exp(_EXACT.divide(-1, scale_w))
    return _fixed(_EXACT.multiply(scale_w, _EXACT.ln(_EXACT.divide(2, _EXACT.add(1, q)))))


def rounding_offsets(scales_w: Words) -> Words:
    """d for each scale, in fixed point. Without it, zero would be drawn twice as often as due."""
    distinct, inverse = np.unique(scales_w, return_inverse=True)
    return np.array([_rounding_offset(c) for c in distinct.tolist()], dtype=np.int64)[inverse]


def discrete_laplace(first: Words, second: Words, scales_w: Words, offsets: Words) -> Words:
    """One draw for each pair of uniformly random 64-bit words."""
    # Trailing zeros of the first word, 63 at most, are the halvings of U.
    exponential: Words = _HALVINGS.take(np.bitwise_count((first - 1) & ~first & (2**63 - 1)))
    bits = np.ascontiguousarray(second)
    index = (bits >> _REST_BITS) & ((1 << _INDEX_BITS) - 1)
    fall = _FALLS.take(index)
    fall *= bits & ((1 << _REST_BITS) - 1)
    fall >>= _REST_BITS
    exponential += _LOGS.take(index)
    exponential -= fall
    draws = exponential
    draws *= scales_w
    draws += offsets
    draws >>= FRACTION_BITS
    sign = bits >> 63
    draws ^= sign
    draws -= sign
    return draws
