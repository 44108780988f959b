"""A kernel as a JAX operation: `vmap` gives it lanes, and its derivatives are kernels too.

Its parameters are the `jaxpr` of one run; which operands are `batched`, along their last axis;
and `moved`. If that is not None, the operation is the derivative of `jaxpr`: its operands are
followed by a tangent for each one that `moved` marks.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax._src import checkify  # JAX has no public way to give an operation a rule for it
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from cstr_jax.compiler.divisions import with_exact_divisions
from cstr_jax.compiler.fallback import or_by_xla
from cstr_jax.compiler.jaxprs import closed_over_constants, moved_results, reached_results
from cstr_jax.compiler.native import call_native
from cstr_jax.compiler.translation import obstacles

if TYPE_CHECKING:
    from jaxlib.mlir.ir import Value

Item = TypeVar("Item")
Other = TypeVar("Other")
Axes = Sequence[int | None]
Tangent = Array | ad.Zero

kernel_p = Primitive("kernel")
kernel_p.multiple_results = True
# Newer JAX would try to expand the compound operations inside, which `translation` does itself.
kernel_p.is_high = lambda *avals, **params: False  # type: ignore[method-assign]


def call_kernel(
    jaxpr: ClosedJaxpr, operands: Sequence[Array], batched: Sequence[bool] | None = None
) -> list[Array]:
    batched = (False,) * len(operands) if batched is None else tuple(batched)
    return list(kernel_p.bind(*operands, jaxpr=jaxpr, batched=batched, moved=None))


def _marked(values: Sequence[Item], flags: Sequence[bool]) -> list[Item]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def _spread(
    values: Iterable[Item], flags: Sequence[bool], others: Sequence[Other]
) -> list[Item | Other]:
    """`others`, with `values` in the marked places."""
    left = iter(values)
    return [next(left) if flag else other for flag, other in zip(flags, others, strict=True)]


def _of_moved(
    jaxpr: ClosedJaxpr, moved: Sequence[bool], primals: Sequence[Array]
) -> Callable[..., list[Array]]:
    return lambda *values: jaxpr_as_fun(jaxpr)(*_spread(values, moved, primals))


def _program(jaxpr: ClosedJaxpr, moved: Sequence[bool] | None) -> ClosedJaxpr:
    """Traced only when it is to run: reverse mode never needs it, and a `custom_vjp` has none."""
    if moved is None:
        return jaxpr

    def tangents(*operands: Array) -> list[Array]:
        primals, directions = operands[: len(moved)], list(operands[len(moved) :])
        return jax.jvp(_of_moved(jaxpr, moved, primals), _marked(primals, moved), directions)[1]

    return closed_over_constants(tangents, *jaxpr.in_avals, *_marked(jaxpr.in_avals, moved))


def _with_outputs(jaxpr: ClosedJaxpr, wanted: Sequence[bool]) -> ClosedJaxpr:
    pruned, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, list(wanted), instantiate=True)
    return ClosedJaxpr(pruned, jaxpr.consts)


def _by_xla(
    *operands: Array, jaxpr: ClosedJaxpr, batched: Sequence[bool], moved: Sequence[bool] | None
) -> list[Array]:
    program = _program(jaxpr, moved)
    function = jaxpr_as_fun(or_by_xla(lambda: with_exact_divisions(program), lambda: program))
    if any(batched):
        function = jax.vmap(function, [-1 if flag else None for flag in batched], -1)
    return function(*operands)


def _on_cpu(
    *operands: Array, jaxpr: ClosedJaxpr, batched: Sequence[bool], moved: Sequence[bool] | None
) -> list[Array]:
    program = _program(jaxpr, moved)
    no_runs = any(x.shape[-1] == 0 for x in _marked(operands, batched))
    if no_runs or any(next(obstacles(equation), None) for equation in program.eqns):
        return _by_xla(*operands, jaxpr=program, batched=batched, moved=None)
    return call_native(program, batched, operands)


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *operands: "Value", **params: Any
) -> Sequence["Value"]:
    def lowered(*operands: Array, **params: Any) -> list[Array]:
        plain = partial(_by_xla, *operands, **params)
        # An exported program must run in a process that has never compiled its kernels.
        if context.module_context.lowering_parameters.for_export:
            return plain()
        return or_by_xla(partial(_on_cpu, *operands, **params), plain)

    return mlir.lower_fun(lowered, multiple_results=True)(context, *operands, **params)


@kernel_p.def_abstract_eval
def _results(
    *avals: ShapedArray, jaxpr: ClosedJaxpr, batched: Sequence[bool], moved: Sequence[bool] | None
) -> list[ShapedArray]:
    batch = next((aval.shape[-1:] for aval in _marked(avals, batched)), ())
    return [ShapedArray(a.shape + batch, a.dtype, a.weak_type) for a in jaxpr.out_avals]


def _batch(
    operands: Sequence[Array],
    axes: Axes,
    *,
    jaxpr: ClosedJaxpr,
    batched: Sequence[bool],
    moved: Sequence[bool] | None,
) -> tuple[Sequence[Array | None], Axes]:
    """A result that all lanes share stays out of the kernel, or all that follows would repeat."""
    follows = [True] * len(jaxpr.out_avals)
    if moved is None and not any(batched):
        follows = reached_results(jaxpr, [axis is not None for axis in axes])
    shared: list[Any] = [None] * len(follows)
    if not all(follows):
        pairs = zip(operands, axes, jaxpr.in_avals, strict=True)
        fixed = [x if axis is None else jnp.zeros(a.shape, a.dtype) for x, axis, a in pairs]
        others = [not flag for flag in follows]
        values = _by_xla(*fixed, jaxpr=_with_outputs(jaxpr, others), batched=(), moved=None)
        shared, jaxpr = _spread(values, others, shared), _with_outputs(jaxpr, follows)
    results, places = _in_lanes(operands, axes, jaxpr=jaxpr, batched=batched, moved=moved)
    return _spread(results, follows, shared), _spread(places, follows, [None] * len(follows))


def _in_lanes(
    operands: Sequence[Array], axes: Axes, *, batched: Sequence[bool], **params: Any
) -> tuple[Sequence[Array | None], Axes]:
    """A second `vmap` joins the lanes of the first."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [
        x if a is None else jnp.moveaxis(x, a, -1) for x, a in zip(operands, axes, strict=True)
    ]
    mapped = tuple(axis is not None for axis in axes)
    if not any(batched):
        results = kernel_p.bind(*moved, batched=mapped, **params)
        return results, [result.ndim - 1 for result in results]
    triples = list(zip(moved, batched, mapped, strict=True))
    runs = next(x.shape[-1 - new] for x, old, new in triples if old)

    def joined(x: Array, old: bool, new: bool) -> Array:
        shape = x.shape[: x.ndim - old - new]
        x = x.reshape(*shape, runs if old else 1, size if new else 1)
        return jnp.broadcast_to(x, (*shape, runs, size)).reshape(*shape, runs * size)

    operands = [joined(x, old, new) if old or new else x for x, old, new in triples]
    results = kernel_p.bind(
        *operands, batched=tuple(old or new for _, old, new in triples), **params
    )
    return [x.reshape(*x.shape[:-1], runs, size) for x in results], [x.ndim for x in results]


def _moving(tangents: Sequence[Tangent]) -> tuple[bool, ...]:
    return tuple(not isinstance(t, ad.Zero) and t.dtype != jax.dtypes.float0 for t in tangents)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Tangent],
    *,
    jaxpr: ClosedJaxpr,
    batched: Sequence[bool],
    moved: Sequence[bool] | None,
) -> tuple[list[Array], list[Tangent]]:
    jaxpr = _program(jaxpr, moved)
    results = call_kernel(jaxpr, primals, batched)
    moved = _moving(tangents)
    # A result that nothing moves must have a symbolic zero, or 0 * inf could follow.
    follows = moved_results(jaxpr, moved)
    changes = kernel_p.bind(
        *primals,
        *_marked(tangents, moved),
        jaxpr=_with_outputs(jaxpr, follows),
        batched=(*batched, *_marked(batched, moved)),
        moved=moved,
    )
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, _spread(changes, follows, zeros)


def _transpose(
    cotangents: Sequence[Tangent],
    *operands: Array,
    jaxpr: ClosedJaxpr,
    batched: Sequence[bool],
    moved: Sequence[bool],
) -> list[Array | None]:
    """The run is repeated inside the kernel, so only its operands are kept for reverse mode."""
    count, given = len(moved), [not isinstance(each, ad.Zero) for each in cotangents]
    asked = list(map(ad.is_undefined_primal, operands[count:]))
    moved, jaxpr = _spread(asked, moved, moved), _with_outputs(jaxpr, given)

    def pulled_back(*values: Array) -> list[Array]:
        primals = values[:count]
        _, pull = jax.vjp(_of_moved(jaxpr, moved, primals), *_marked(primals, moved))
        return pull(list(values[count:]))

    slopes = call_kernel(
        closed_over_constants(pulled_back, *jaxpr.in_avals, *jaxpr.out_avals),
        [*operands[:count], *(each for each in cotangents if not isinstance(each, ad.Zero))],
        [*batched[:count], *[any(batched)] * sum(given)],
    )
    pairs = zip(slopes, _marked(batched[:count], moved), strict=True)
    slopes = [x.sum(-1) if any(batched) and not own else x for x, own in pairs]
    return [None] * count + _spread(slopes, asked, [None] * len(asked))


def _drop_unused(used: list[bool], *others: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = others[-1]  # what comes before it depends on JAX's version
    if not any(used):
        return [False] * len(equation.invars), None
    params = equation.params | {"jaxpr": _with_outputs(equation.params["jaxpr"], used)}
    equation = equation.replace(params=params, outvars=_marked(equation.outvars, used))
    return [True] * len(equation.invars), equation


def _batch_by_xla(
    operands: Sequence[Array], axes: Axes, **params: Any
) -> tuple[Sequence[Array | None], Axes]:
    results = jax.vmap(partial(_by_xla, **params), tuple(axes))(*operands)
    return results, [0] * len(results)


def _jvp_by_xla(
    primals: Sequence[Array], tangents: Sequence[Tangent], **params: Any
) -> tuple[list[Array], list[Tangent]]:
    moved = _moving(tangents)

    def run(*values: Array) -> list[Array]:
        return _by_xla(*_spread(values, moved, primals), **params)

    return jax.jvp(run, _marked(primals, moved), _marked(tangents, moved))


def _transpose_by_xla(
    cotangents: Sequence[Tangent],
    *operands: Array,
    jaxpr: ClosedJaxpr,
    batched: Sequence[bool],
    moved: Sequence[bool],
) -> list[Array | None]:
    count, given = len(moved), [not isinstance(each, ad.Zero) for each in cotangents]
    asked = list(map(ad.is_undefined_primal, operands[count:]))
    primals, moved = operands[:count], _spread(asked, moved, moved)

    def run(*values: Array) -> list[Array]:
        inputs = _spread(values, moved, primals)
        return _marked(_by_xla(*inputs, jaxpr=jaxpr, batched=batched[:count], moved=None), given)

    slopes = jax.vjp(run, *_marked(primals, moved))[1](_marked(cotangents, given))
    return [None] * count + _spread(slopes, asked, [None] * len(asked))


def _either(rule: Callable[..., Item], by_xla: Callable[..., Item]) -> Callable[..., Item]:
    def apply(*args: object, **params: object) -> Item:
        return or_by_xla(partial(rule, *args, **params), partial(by_xla, *args, **params))

    return apply


def _checked(*arguments: Any, **params: Any) -> tuple[checkify.Error, list[Array]]:
    """`checkify` adds its checks to each operation, so it must see them."""
    # What comes before the error depends on JAX's version.
    at = [isinstance(each, checkify.Error) for each in arguments].index(True)
    error, checks, *operands = arguments[at:]
    jaxpr = jax.make_jaxpr(partial(_by_xla, **params))(*operands)
    error, results = checkify.checkify_jaxpr(*arguments[:at], jaxpr, checks, error, *operands)
    return error, list(results)


kernel_p.def_impl(_by_xla)
mlir.register_lowering(kernel_p, mlir.lower_fun(_by_xla, multiple_results=True))
mlir.register_lowering(kernel_p, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[kernel_p] = _either(_batch, _batch_by_xla)
ad.primitive_jvps[kernel_p] = _either(_jvp, _jvp_by_xla)
ad.primitive_transposes[kernel_p] = _either(_transpose, _transpose_by_xla)
partial_eval.dce_rules[kernel_p] = _drop_unused
checkify.error_checks[kernel_p] = _checked
