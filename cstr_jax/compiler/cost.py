"""Whether a loop is faster through XLA than in a kernel.

Where runs share a matrix, XLA multiplies all their vectors by it in one call of a tuned library,
which a kernel cannot match. In all else a kernel wins: XLA takes every array through memory, and
dispatches every operation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jax.extend.core import JaxprEqn, Literal

from cstr_jax.compiler.jaxprs import CALLS, Atom, Code, inner_jaxprs, opened, scan_counts, type_of

WIDE_PRODUCTS = "products with large matrices"

# What a kernel saves on one operation and on one entry, in units of what it loses on one
# multiplication. `python -m benchmarks.crossover` times the loops on either side.
_AN_OPERATION, _AN_ENTRY = 64, 8


class Work(NamedTuple):
    """Of one turn of a loop, without what is the same in every turn."""

    multiplications: int = 0  # in products with a matrix that is fixed
    operations: int = 0
    entries: int = 0  # of the operations' results, and the terms of other products

    def plus(self, other: "Work", times: int = 1) -> "Work":
        return Work(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


def is_faster_by_xla(loop: JaxprEqn) -> bool:
    """For a `scan` or a `while`."""
    work = _of_one_turn(loop, [True] * len(loop.invars))
    return work.multiplications > _AN_OPERATION * work.operations + _AN_ENTRY * work.entries


def work_of(program: Code, fixed: Sequence[bool] = ()) -> Work:
    """Its constants are fixed, and those of its first arguments that are marked."""
    jaxpr, total = opened(program)[0], Work()
    changing = {id(each) for i, each in enumerate(jaxpr.invars) if not any(fixed[i : i + 1])}
    for equation in jaxpr.eqns:
        still = [isinstance(atom, Literal) or id(atom) not in changing for atom in equation.invars]
        if not all(still):
            changing.update(map(id, equation.outvars))
            total = total.plus(_of_operation(equation, still))
    return total


def _of_operation(equation: JaxprEqn, fixed: list[bool]) -> Work:
    name = equation.primitive.name
    if name in ("scan", "while"):
        return Work().plus(_of_one_turn(equation, fixed), equation.params.get("length", 1))
    if name in CALLS or name == "cond":
        total = Work()
        for body in inner_jaxprs(equation):
            total = total.plus(work_of(body, fixed[name == "cond" :]))
        return total
    entries = sum(map(_size, equation.outvars))
    if name != "dot_general":
        return Work(0, 1, entries)
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    terms = entries * math.prod(type_of(equation.invars[0]).shape[axis] for axis in summed)
    return Work(terms, 1, entries) if any(fixed) and not batch else Work(0, 1, terms)


def _of_one_turn(loop: JaxprEqn, fixed: list[bool]) -> Work:
    if loop.primitive.name == "scan":
        return work_of(loop.params["jaxpr"], fixed[: scan_counts(loop)[0]])
    first = loop.params["cond_nconsts"]
    return work_of(loop.params["body_jaxpr"], fixed[first : first + loop.params["body_nconsts"]])


def _size(atom: Atom) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
