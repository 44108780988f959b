"""JAX's elementwise operations on single nodes, with XLA's results for awkward arguments."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from cstr_jax.compiler import elementary as functions
from cstr_jax.compiler.graph import Node, Operand, select


def extreme(larger: bool, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a.apply("intrinsic", b, detail="maximum" if larger else "minimum")
    return select(a > b if larger else a < b, a, b)


def clamp(low: Operand, x: Node, high: Operand) -> Node:
    return extreme(False, extreme(True, x, x.like(low)), x.like(high))


def _intrinsic(name: str) -> Callable[[Node], Node]:
    return lambda x: x.apply("intrinsic", detail=name)


def _elementary(name: str, *args: Node) -> Node:
    if args[0].graph.for_formulas:
        return functions.from_library(name, *args)
    own: Callable[..., Node] = getattr(functions, "power" if name == "pow" else name)
    return own(*args)


def _quotient_or_remainder(op: str, a: Node, b: Node) -> Node:
    if a.dtype.kind == "f":
        return a / b if op == "div" else functions.from_library("fmod", a, b)
    by_zero = b.compare("eq", 0)
    by_minus_one = b.compare("eq", -1) if a.dtype.kind == "i" else by_zero  # it can overflow
    value = a.apply(op, select(by_zero | by_minus_one, 1, b))
    if op == "div":
        return select(by_zero, -1, select(by_minus_one, -a, value))
    return select(by_zero, a, value)


def _shift(op: str, a: Node, count: Node) -> Node:
    width = 8 * a.dtype.itemsize
    fits = count.to(f"u{count.dtype.itemsize}") < width
    shifted = a.apply(op, select(fits, count, width - 1))
    return shifted if op == "ashr" else select(fits, shifted, 0)


def _integer_power(x: Node, y: int) -> Node:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x * x, y // 2)
    return x * half if y % 2 else half


def _polynomial(x: Node, *rising: Node, unroll: object = None) -> Node:
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(rising))


def _multiply_and_add(a: Node, b: Node, c: Node) -> Node:
    return functions.fma(a, b, c) if a.dtype.kind == "f" else a * b + c


def _sign(x: Node) -> Node:
    return select(x > 0, 1, select(x < 0, -1, x))


def _in_total_order(relation: str, a: Node, b: Node) -> Node:
    def rank(x: Node) -> Node:
        if x.dtype.kind != "f":
            return x
        bits = x.bits_as(f"i{x.dtype.itemsize}")
        return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    if a.graph.for_formulas:  # NaN is last, and -0 is 0
        last, other_last = b.compare("ne", b), a.compare("ne", a)
        by_nan = {"eq": last & other_last, "lt": last & ~other_last, "le": last}[relation]
        return a.compare(relation, b) | by_nan
    return rank(a).compare(relation, rank(b))


def choose(which: Node, *cases: Node) -> Node:
    if which.dtype == bool:
        return select(which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = select(which.compare("ge", number), case, chosen)
    return chosen


def _compare(relation: str, a: Node, b: Node) -> Node:
    return a.compare(relation, b)


# Each takes the operation's own parameters by keyword; `translation` knows the harmless ones.
SCALAR_RULES: dict[str, Callable[..., Node]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "div": partial(_quotient_or_remainder, "div"),
    "rem": partial(_quotient_or_remainder, "rem"),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    **{name: partial(_compare, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{f"{name}_to": partial(_in_total_order, name) for name in ("eq", "lt", "le")},
    "max": partial(extreme, True),
    "min": partial(extreme, False),
    "clamp": clamp,
    "select_n": choose,
    "abs": lambda x: functions.magnitude(x) if x.dtype.kind == "f" else select(x < 0, -x, x),
    "sign": _sign,
    "is_finite": lambda x: functions.magnitude(x) < np.inf,
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    "round": lambda x, rounding_method: _intrinsic("roundeven" if rounding_method else "round")(x),
    "rsqrt": lambda x: 1 / _intrinsic("sqrt")(x),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    **dict.fromkeys(("fma", "fmuladd"), _multiply_and_add),
    "integer_pow": _integer_power,
    "pow": lambda x, y: _elementary("pow", x, y.to(x.dtype)),
    "logistic": lambda x: 1 / (1 + _elementary("exp", -x)),
    **{
        name: partial(_elementary, name)
        for name in ("exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan")
    },
    **{
        name: partial(functions.from_library, name)
        for name in (
            "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cosh", "erf",
            "erfc", "exp2", "log2", "sinh",
        )
    },
    "convert_element_type": lambda x, new_dtype: x.to(new_dtype),
    "bitcast_convert_type": lambda x, new_dtype: x.bits_as(new_dtype),
}  # fmt: skip
