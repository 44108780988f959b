"""A function of reals as plain data: a list of scalar operations, without loops or branches.

A flag is a real too: 1 or 0 as a result, and anything but 0 as an operand.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MOST_FORMULA_STEPS = 50_000  # beyond this, compiling takes minutes

# The names are stored in files, and never change. Each has its number of operands, and its meaning.
OPERATIONS: dict[str, tuple[int, Callable[..., object]]] = {
    "nan": (0, lambda: math.nan),  # as a constant, it would make equal formulas unequal
    "neg": (1, np.negative), "abs": (1, np.abs), "floor": (1, np.floor), "ceil": (1, np.ceil),
    "rint": (1, np.rint), "sqrt": (1, np.sqrt), "cbrt": (1, np.cbrt), "exp": (1, np.exp),
    "exp2": (1, np.exp2), "expm1": (1, np.expm1), "log": (1, np.log), "log1p": (1, np.log1p),
    "sin": (1, np.sin), "cos": (1, np.cos), "tan": (1, np.tan), "asin": (1, np.arcsin),
    "acos": (1, np.arccos), "atan": (1, np.arctan), "sinh": (1, np.sinh), "cosh": (1, np.cosh),
    "tanh": (1, np.tanh), "asinh": (1, np.arcsinh), "acosh": (1, np.arccosh),
    "atanh": (1, np.arctanh), "erf": (1, np.vectorize(math.erf)),
    "erfc": (1, np.vectorize(math.erfc)), "not": (1, np.logical_not),
    "add": (2, np.add), "sub": (2, np.subtract), "mul": (2, np.multiply), "div": (2, np.divide),
    "pow": (2, np.power), "fmod": (2, np.fmod), "atan2": (2, np.arctan2),
    "max": (2, np.maximum), "min": (2, np.minimum),  # NaN if either is
    "lt": (2, np.less), "le": (2, np.less_equal), "eq": (2, np.equal), "ne": (2, np.not_equal),
    "and": (2, np.logical_and), "or": (2, np.logical_or),
    "select": (3, np.where),  # the flag, the value if it is set, and the value if not
}  # fmt: skip
GIVES_FLAG = frozenset({"lt", "le", "eq", "ne", "and", "or", "not"})
FLAG_OPERANDS = {"and": 2, "or": 2, "not": 1, "select": 1}  # how many of the first are flags
_IN_JAX: dict[str, Callable[..., Array]] = {
    "nan": lambda: jnp.full((), jnp.nan, float),
    "rint": partial(lax.round, rounding_method=lax.RoundingMethod.TO_NEAREST_EVEN),
    "fmod": lax.rem,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "not": lax.bitwise_not,
    "select": lax.select,
}  # the others have their own names in `lax`


class Step(NamedTuple):
    operation: str
    operands: tuple[int, ...]


@dataclass(frozen=True, repr=False)
class Formulas:
    """Values are numbered: first the inputs, then the constants, then what each step gives."""

    inputs: int
    constants: tuple[float, ...]
    steps: tuple[Step, ...]
    results: tuple[int, ...]

    def __post_init__(self) -> None:
        if len(self.steps) > MOST_FORMULA_STEPS:
            raise ValueError(
                f"it has {len(self.steps):,} steps, and the limit is {MOST_FORMULA_STEPS:,}"
            )
        for index, (operation, operands) in enumerate(self.steps):
            if operation not in OPERATIONS:
                raise ValueError(f"steps[{index}] has the unknown operation {operation[:60]!r}")
            if len(operands) != (count := OPERATIONS[operation][0]):
                raise ValueError(f"steps[{index}] is {operation}, which takes {count} operands")
            if not all(0 <= operand < self.first_step + index for operand in operands):
                raise ValueError(f"steps[{index}] has an operand that does not come before it")
        for index, result in enumerate(self.results):
            if not 0 <= result < self.first_step + len(self.steps):
                raise ValueError(f"results[{index}] is {result}, and there is no such value")

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without the hash, which differs from process to process."""
        return Formulas, (self.inputs, self.constants, self.steps, self.results)

    def __repr__(self) -> str:
        return (
            f"Formulas({self.inputs} inputs, {len(self.steps)} steps, {len(self.results)} results)"
        )

    @cached_property
    def _hash(self) -> int:
        return hash((self.inputs, self.constants, self.steps, self.results))

    @property
    def first_step(self) -> int:
        return self.inputs + len(self.constants)

    def constant(self, number: int) -> float | None:
        return (
            self.constants[number - self.inputs]
            if self.inputs <= number < self.first_step
            else None
        )

    def picked(self, results: Iterable[int]) -> "Formulas":
        """With only the results at these places, and only what they need."""
        constants = dict(enumerate(self.constants, self.inputs))
        steps = dict(enumerate(self.steps, self.first_step))
        return pruned(self.inputs, constants, steps, [self.results[place] for place in results])

    def in_numpy(self, points: np.ndarray) -> np.ndarray:
        """A row of results for each row of inputs, in float64."""
        values = [*points.T, *(np.full(len(points), value, float) for value in self.constants)]
        with np.errstate(all="ignore"):
            for operation, operands in self.steps:
                value = OPERATIONS[operation][1](*(values[operand] for operand in operands))
                values.append(np.full(len(points), value, float))
        return np.array([values[result] for result in self.results]).reshape(-1, len(points)).T

    def in_jax(self, inputs: Sequence[Array]) -> list[Array]:
        """From scalars to scalars, in the session's precision."""
        dtype = np.dtype(jnp.result_type(float))
        values: list[Array | np.floating] = [*inputs]
        values += [narrowed(value, dtype) for value in self.constants]

        def read(number: int, as_flag: bool = False) -> Array | np.floating:
            value = values[number]
            if (value.dtype == bool) == as_flag:
                return value
            return lax.ne(value, dtype.type(0)) if as_flag else value.astype(dtype)

        for operation, operands in self.steps:
            function = _IN_JAX.get(operation) or getattr(lax, operation)
            flags = FLAG_OPERANDS.get(operation, 0)
            values.append(function(*(read(each, k < flags) for k, each in enumerate(operands))))
        return [jnp.asarray(read(result)) for result in self.results]


def narrowed(value: float, dtype: np.dtype) -> np.floating:
    """A guard such as float64's least or largest number must stay one in float32."""
    numbers = np.finfo(dtype)
    if value and math.isfinite(value):
        value = math.copysign(min(max(abs(value), float(numbers.tiny)), float(numbers.max)), value)
    return dtype.type(value)


def pruned(
    inputs: int, constants: dict[int, float], steps: dict[int, Step], results: Sequence[int]
) -> Formulas:
    """What the results need, numbered anew. Each step must come after its operands."""
    needed = set(results)
    for number in reversed(steps):
        if number in needed:
            needed.update(steps[number].operands)
    kept_constants, kept_steps = ([k for k in each if k in needed] for each in (constants, steps))
    new = {old: k for k, old in enumerate([*range(inputs), *kept_constants, *kept_steps])}
    return Formulas(
        inputs,
        tuple(constants[k] for k in kept_constants),
        tuple(
            Step(steps[k].operation, tuple(map(new.__getitem__, steps[k].operands)))
            for k in kept_steps
        ),
        tuple(new[result] for result in results),
    )
