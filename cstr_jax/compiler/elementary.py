"""Elementary functions as plain arithmetic, so that they work on all lanes at once.

Each reduces its argument to a short range and applies a polynomial there.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, wraps

import numpy as np

from cstr_jax.compiler.graph import Node, Operand, select

_LN2 = Fraction("0.6931471805599453094172321214581765680755001343602552541206800094")
_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529104874722961")


def fma(a: Node, b: Operand, c: Operand) -> Node:
    return a.apply("intrinsic", b, c, detail="fma")


def magnitude(x: Node) -> Node:
    return x.apply("intrinsic", detail="fabs")


def with_sign_of(size: Node, x: Node) -> Node:
    return size.apply("intrinsic", x, detail="copysign")


def from_library(name: str, *args: Node) -> Node:
    """The C library's function, one lane at a time."""
    return args[0].apply("library", *args[1:], detail=name)


def _smooth(function: Callable[[Node], Node]) -> Callable[[Node], Node]:
    """Hide the comparisons inside `function` from the search for fragile quotients."""

    @wraps(function)
    def marked(x: Node) -> Node:
        return function(x.apply("tolerant")).apply("smooth", x)

    return marked


@_smooth
def exp(x: Node) -> Node:
    r, _, half_scale = _by_powers_of_two(x, -87.5 if _is_single(x) else -708.5)
    return _polynomial(r, [2.0, *(2 * c for c in _expm1_series(x.dtype))]) * half_scale


@_smooth
def expm1(x: Node) -> Node:
    r, power, half_scale = _by_powers_of_two(x, -40.0)
    near = fma(r * r, _polynomial(r, _expm1_series(x.dtype, 1)[1:]), r)
    far = 2 * fma(half_scale, near, half_scale - 0.5)
    return select(x.compare("eq", 0), x, select(power.compare("eq", 0), near, far))


@_smooth
def tanh(x: Node) -> Node:
    size = magnitude(x)
    grown = expm1(2 * select(size > 20, 20, size))
    return with_sign_of(grown / (grown + 2), x)


def log(x: Node) -> Node:
    # x = 2^power (1 + f), with 1 + f between 1/√2 and √2.
    digits, whole = np.finfo(x.dtype).nmant, np.dtype(f"i{x.dtype.itemsize}")
    lowest = int(np.array(0.5**0.5, x.dtype).view(whole))
    above = x.bits_as(whole) - lowest
    power = above.apply("ashr", digits).to(np.int32).to(x.dtype)
    f = ((above & (2**digits - 1)) + lowest).bits_as(x.dtype) - 1
    s, half_square = f / (2 + f), 0.5 * f * f
    tail = s * s * _polynomial(s * s, _atanh_series(x.dtype))
    high, low = _in_parts(_LN2, x.dtype, 2)
    value = fma(power, high, f - (half_square - fma(s, half_square + tail, power * low)))
    if x.op == "finite" and x.detail == "known_positive":
        return value
    other = select(x.compare("eq", 0), -np.inf, select(x < 0, np.nan, x))
    return select((x > 0) & (x < np.inf), value, other)


def log1p(x: Node) -> Node:
    rounded = (x + 1).apply("fence")
    mended = log(rounded) + select((rounded > 0) & (x < np.inf), (x - (rounded - 1)) / rounded, 0)
    return select(rounded.compare("eq", 1), x, mended)


def power(x: Node, y: Node) -> Node:
    if not _is_single(x):  # it would need a logarithm with more digits than float64 has
        return from_library("pow", x, y)
    usual = (x > 0) & (x < np.inf) & (magnitude(y) < np.inf)
    value = exp(y.to(np.float64) * log(x.to(np.float64))).to(x.dtype)
    return x.graph.node("library_unless", x.dtype, usual, value, x, y, detail="pow")


def _trigonometric(name: str, pick: Callable[[Node, Node, Node], Node]) -> Callable[[Node], Node]:
    @_smooth
    def function(x: Node) -> Node:
        shifted = fma(x, float(1 / _HALF_PI), _rounder(x))
        quarters, r = shifted - _rounder(x), x
        for part in _in_parts(_HALF_PI, x.dtype, 3):
            r = fma(quarters, -part, r)
        square = r * r
        sine = fma(r * square, _polynomial(square, _sine_series(x.dtype, 3)), r)
        cosine = fma(square, _polynomial(square, _sine_series(x.dtype, 2)), 1)
        value = pick(select(x.compare("eq", 0), x, sine), cosine, shifted.bits_as(_whole(x)))
        usual = magnitude(x) < (1e5 if _is_single(x) else 1e12)
        return x.graph.node("library_unless", x.dtype, usual, value, x, detail=name)

    return function


def _by_quadrant(sine: Node, cosine: Node, quarters: Node) -> Node:
    value = select((quarters & 1).compare("eq", 0), sine, cosine)
    return select((quarters & 2).compare("eq", 0), value, -value)


def _tangent(sine: Node, cosine: Node, quarters: Node) -> Node:
    even = (quarters & 1).compare("eq", 0)
    return select(even, sine, -cosine) / select(even, cosine, sine)


sin = _trigonometric("sin", _by_quadrant)
cos = _trigonometric("cos", lambda sine, cosine, quarters: _by_quadrant(sine, cosine, quarters + 1))
tan = _trigonometric("tan", _tangent)


def _is_single(x: Node) -> bool:
    return bool(x.dtype == np.float32)


def _whole(x: Node) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")


def _rounder(x: Node) -> float:
    """Adding this rounds to a whole number, which then stands in the sum's last bits."""
    return float(1.5 * 2.0 ** np.finfo(x.dtype).nmant)


def _by_powers_of_two(x: Node, lowest: float) -> tuple[Node, Node, Node]:
    """`r`, `n` and `2^(n - 1)`, where `x = r + n ln 2`. Half of `2^n` is finite when it is not."""
    numbers, highest = np.finfo(x.dtype), 88.8 if _is_single(x) else 709.9
    x = select(x < lowest, lowest, x)  # in this form, NaN passes
    x = select(x > highest, highest, x)
    bias = _rounder(x) + numbers.maxexp - 2
    shifted = fma(x, float(1 / _LN2), bias)
    n, (high, low) = shifted - bias, _in_parts(_LN2, x.dtype, 2)
    half_scale = shifted.bits_as(_whole(x)).apply("shl", numbers.nmant).bits_as(x.dtype)
    return fma(n, -low, fma(n, -high, x)), n, half_scale


def _polynomial(x: Node, coefficients: Sequence[float]) -> Node:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def _in_parts(number: Fraction, dtype: np.dtype, count: int) -> list[float]:
    parts: list[float] = []
    for _ in range(count):
        parts.append(float(dtype.type(float(number - sum(map(Fraction, parts))))))
    return parts


@cache
def _expm1_series(dtype: np.dtype, more: int = 0) -> list[float]:
    """Of `(exp(r) - 1) / r`, with a first term of exactly 1."""
    taylor = [Fraction(1, math.factorial(n + 2)) for n in range(18)]
    return [1.0, *_shortened(taylor, -0.35, 0.35, more + (5 if dtype == np.float32 else 11))]


@cache
def _atanh_series(dtype: np.dtype) -> list[float]:
    taylor = [Fraction(2, 2 * n + 3) for n in range(16)]
    return _shortened(taylor, 0, 0.0295, 4 if dtype == np.float32 else 7)


@cache
def _sine_series(dtype: np.dtype, first: int) -> list[float]:
    """In the square of the angle: the sine's from power 3, or the cosine's from power 2."""
    taylor = [Fraction(-((-1) ** n), math.factorial(2 * n + first)) for n in range(12)]
    return _shortened(taylor, 0, 0.64, 4 if dtype == np.float32 else 7)


def _shortened(series: list[Fraction], low: float, high: float, terms: int) -> list[float]:
    """Chebyshev's economisation: nearly the best polynomial of that many terms on the range."""
    slope, shift = 2 / Fraction(high - low), -Fraction(high + low) / Fraction(high - low)
    chebyshev = [[Fraction(1)], [shift, slope]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        zero = Fraction(0)
        columns = zip([*last, zero], [zero, *last], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (shift * a + slope * b) - c for a, b, c in columns])
    while len(series) > terms:
        highest = chebyshev[len(series) - 1]
        series = [
            a - series[-1] / highest[-1] * b for a, b in zip(series, highest[:-1], strict=False)
        ]
    return [float(coefficient) for coefficient in series]
