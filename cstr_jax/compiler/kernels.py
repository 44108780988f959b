"""Run as much of a function as possible in vector kernels, and the rest by XLA."""

from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from itertools import groupby
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.divisions import with_exact_divisions
from cstr_jax.compiler.fallback import or_by_xla
from cstr_jax.compiler.jaxprs import (
    Atom,
    bind,
    closed_over_constants,
    evaluate,
    inner_jaxprs,
    interpret,
    opened,
    prune,
    read,
)
from cstr_jax.compiler.native import why_no_processor, why_switched_off
from cstr_jax.compiler.primitive import call_kernel
from cstr_jax.compiler.programs import jit_is_disabled
from cstr_jax.compiler.routine_call import Routine, routine_p
from cstr_jax.compiler.translation import obstacles

Result = TypeVar("Result")

# The operations that are opened to look for loops, with the parameter that holds their body.
_BODIES = {"scan": "jaxpr", "while": "body_jaxpr", "jit": "jaxpr"}


def accelerated(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function`, for arguments that are pytrees of arrays. Apply `vmap` outside it."""
    if jit_is_disabled():
        return function

    def rewritten(*args: object) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr, consts = opened(closed)
        jaxpr, kernels = or_by_xla(lambda: _prepared(jaxpr), lambda: (jaxpr, False))
        operands = [*consts, *jax.tree.leaves(args)]
        results = _run(jaxpr, operands) if kernels else interpret(jaxpr, operands, bind)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def by_xla(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, with no kernel inside: for a loop that runs too seldom to repay compiling one."""

    def without_kernels(*args: object) -> Result:
        return own_code(function)(*args)

    return jax.jit(without_kernels)


def call_routine(routine: Routine, operands: Sequence[Array]) -> list[Array]:
    """As a kernel of its own, which joins the one around it if there is one."""
    call = partial(routine_p.bind, routine=routine)
    return call_kernel(closed_over_constants(call, *map(jax.typeof, operands)), operands)


def why_no_kernels() -> str | None:
    if reason := why_switched_off():
        return reason
    if jax.default_backend() != "cpu":
        return f"kernels run on CPUs, and the device is a {jax.default_backend()}"
    if not jax.sharding.get_abstract_mesh().empty:
        return "kernels run on one device, and a mesh of devices is in use"
    if jit_is_disabled():
        return "jit is disabled"
    return why_no_processor()


def left_to_xla(function: Callable[..., object], *args: object) -> list[str]:
    """The operations of `function(*args)` that no kernel covers, each named once."""
    equations = prune(opened(jax.make_jaxpr(function)(*args))[0]).eqns
    return list(dict.fromkeys(name for equation in equations for name in obstacles(equation)))


def _prepared(jaxpr: Jaxpr) -> tuple[Jaxpr, bool]:
    """The program to run, and whether to look for kernels in it."""
    kernels = why_no_kernels() is None
    return with_exact_divisions(prune(jaxpr), lambda e: kernels and _is_covered_loop(e)), kernels


def _run(jaxpr: Jaxpr, operands: Sequence[Array]) -> list[Array]:
    """Each unbroken stretch of covered operations becomes a kernel, if it holds a loop."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))
    stretches = [(covered, list(group)) for covered, group in groupby(jaxpr.eqns, _is_covered)]
    for number, (covered, equations) in enumerate(stretches):
        if covered and any(map(_has_covered_loop, equations)):
            later = (each for _, group in stretches[number + 1 :] for each in group)
            needed = _variables([*jaxpr.outvars, *(atom for each in later for atom in each.invars)])
            values |= _as_kernel(equations, values, needed)
        else:
            evaluate(equations, values, _bind_with_kernels)
    return read(jaxpr.outvars, values)


def _as_kernel(
    equations: Sequence[JaxprEqn], values: dict[Var, Array], needed: Container[Var]
) -> dict[Var, Array]:
    used = _variables(atom for equation in equations for atom in equation.invars)
    # Anything that is not traced becomes a constant of the kernel.
    inputs = [each for each in used if isinstance(values.get(each), jax.core.Tracer)]
    outputs = [each for equation in equations for each in equation.outvars if each in needed]

    def stretch(*operands: Array) -> list[Array]:
        inner = values | dict(zip(inputs, operands, strict=True))
        return read(outputs, evaluate(equations, inner, bind))

    operands, avals = read(inputs, values), [each.aval for each in inputs]
    results = or_by_xla(
        lambda: call_kernel(closed_over_constants(stretch, *avals), operands),
        lambda: stretch(*operands),
    )
    return dict(zip(outputs, results, strict=True))


def _bind_with_kernels(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name = equation.primitive.name
    if name not in _BODIES or not _has_covered_loop(equation):
        return bind(equation, operands)
    body = equation.params[_BODIES[name]]
    jaxpr, consts = opened(body)

    def rewritten(*args: Array) -> list[Array]:
        return _run(jaxpr, [*consts, *args])

    if name == "jit":
        return rewritten(*operands)
    params = equation.params | {_BODIES[name]: jax.make_jaxpr(rewritten)(*body.in_avals)}
    return bind(equation.replace(params=params), operands)


def _is_covered(equation: JaxprEqn) -> bool:
    return or_by_xla(lambda: next(obstacles(equation), None) is None, lambda: False)


def _is_covered_loop(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("scan", "while") and _is_covered(equation)


def _has_covered_loop(equation: JaxprEqn) -> bool:
    if equation.params.get("name") == "without_kernels":
        return False
    name, covered = equation.primitive.name, _is_covered(equation)
    if covered and name in ("scan", "while"):
        return True
    bodies = inner_jaxprs(equation) if covered or name in _BODIES else ()
    return any(_has_covered_loop(inner) for body in bodies for inner in body.eqns)


def _variables(atoms: Iterable[Atom]) -> dict[Var, None]:
    return dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal))
