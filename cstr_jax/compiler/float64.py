"""Float64 arithmetic inside a float32 session.

JAX can run float64 operations in a float32 program, but cannot transform them: batching and
derivative rules create float32 constants. So float64 code is sealed inside a function with
its own rules, and its results cross the boundary as pairs of float32 words.

JAX cannot trace a function that closes over a NumPy array in both precisions, so a user's function
is traced in the session's precision and its program is widened afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import JaxprEqn

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.jaxprs import ELEMENTWISE, bind, inlined, inner_jaxprs, interpret, type_of
from cstr_jax.compiler.programs import brief_jit
from cstr_jax.host.aliases import Leaf, PyTree
from cstr_jax.host.arrays import as_session

Result = TypeVar("Result")
Tree = TypeVar("Tree")


class Wide(NamedTuple):
    """A pytree of numbers as `value + remainder`; only `value` has a derivative."""

    value: PyTree
    remainder: PyTree

    def join(self) -> PyTree:
        """The float64 numbers. Call it under `jax.enable_x64`."""
        if self.remainder is None:
            return to_float64(self.value)
        return jax.tree.map(jnp.add, to_float64(self.value), to_float64(self.remainder))


def to_float64(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.float64), tree)


def evaluate_wide(function: Callable[..., object], *args: object) -> Wide:
    """`function(*args)` with about 14 digits in any session; derivatives in session precision."""
    if jax.config.read("jax_enable_x64"):
        return Wide(function(*to_float64(args)), None)

    @sequential_vmap
    @own_code
    def sealed(args: tuple[object, ...]) -> Wide:
        with jax.enable_x64():
            return jax.jit(lambda args: _split(function(*to_float64(args))))(args)

    @jax.custom_jvp
    def wide(args: tuple[object, ...]) -> Wide:
        return sealed(args)

    @wide.defjvp
    @own_code
    def wide_jvp(
        primals: tuple[tuple[object, ...]], tangents: tuple[tuple[object, ...]]
    ) -> tuple[Wide, Wide]:
        _, tangent = jax.jvp(function, primals[0], tangents[0])
        return wide(*primals), Wide(tangent, jax.tree.map(jnp.zeros_like, tangent))

    return wide(jax.tree.map(jnp.asarray, args))


def _split(tree: object) -> Wide:
    def rounded(leaf: Array) -> Array:
        # XLA may drop a plain float64 -> float32 -> float64 round trip.
        return lax.reduce_precision(leaf, exponent_bits=8, mantissa_bits=23)

    def remainder(leaf: Array) -> Array:
        return jnp.where(jnp.isfinite(rounded(leaf)), leaf - rounded(leaf), 0.0)

    return Wide(
        jax.tree.map(lambda leaf: rounded(leaf).astype(jnp.float32), tree),
        jax.tree.map(lambda leaf: remainder(leaf).astype(jnp.float32), tree),
    )


def on_host_in_float64(function: Callable[..., Result], *examples: object) -> Callable[..., Result]:
    """Compile a user's function from float64 NumPy arrays to float64 NumPy arrays.

    It is traced in the session's precision and widened afterwards: JAX cannot trace a function
    that closes over a NumPy array in both precisions. Such an array keeps the session's digits.
    Like a jitted function, it is traced again after `jax.clear_caches()`.
    """
    x64 = jax.config.read("jax_enable_x64")
    leaves, structure = jax.tree.flatten(as_session(examples))
    dtypes = [leaf.dtype for leaf in leaves]

    def traced_as(operand: Array) -> jax.ShapeDtypeStruct:
        narrowed = operand.dtype == np.float64 and not x64
        return jax.ShapeDtypeStruct(operand.shape, np.float32 if narrowed else operand.dtype)

    @brief_jit
    def widened(operands: list[Array]) -> Result:
        with jax.enable_x64(x64):
            args = jax.tree.unflatten(structure, map(traced_as, operands))
            closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        pairs = zip(closed.consts, closed.jaxpr.constvars, strict=True)
        consts = [_as_operand(value, type_of(variable).dtype) for value, variable in pairs]
        # In a float64 session, any float32 is the user's own choice.
        results = interpret(
            closed.jaxpr, [*cast(list[Array], consts), *operands], bind if x64 else _bind_widened
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), map(_widen, results))

    def call(*args: object) -> Result:
        with jax.enable_x64():
            results = widened(list(map(_as_operand, jax.tree.leaves(args), dtypes)))
        return jax.tree.map(np.asarray, results)

    return call


def _as_operand(leaf: Leaf, dtype: np.dtype) -> Leaf:
    """Floats keep their digits; everything else takes the type that it was traced with."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return leaf
    keeps_digits = dtype == np.float32 and np.asarray(leaf).dtype == np.float64
    return np.array(leaf) if keeps_digits else np.array(leaf).astype(dtype)


def _widen(value: Leaf) -> Leaf:
    if jax.typeof(value).dtype != np.float32:
        return value
    return value.astype(jnp.float64) if isinstance(value, Array) else np.array(value, np.float64)


def _bind_widened(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    name, bodies = equation.primitive.name, list(inner_jaxprs(equation))
    if name in ("jit", "custom_jvp_call"):
        return inlined(bodies[0], operands, _bind_widened)
    pairs = list(zip(operands, (type_of(atom).dtype for atom in equation.invars), strict=True))
    if name not in _WIDENED or equation.params.get("update_consts"):
        # Loops, branches and library calls run in the precision that they were traced in.
        return bind(equation, [_as_type(value, dtype) for value, dtype in pairs])
    params = {
        key: np.dtype(np.float64) if isinstance(value, np.dtype) and value == "f4" else value
        for key, value in equation.params.items()
    }
    operands = [
        _as_type(value, np.float64 if dtype == np.float32 else dtype) for value, dtype in pairs
    ]
    if update := equation.params.get("update_jaxpr"):  # how a scatter merges two scalars
        scalar = jax.ShapeDtypeStruct((), operands[0].dtype)
        merge = jax.make_jaxpr(lambda *two: interpret(update, two, _bind_widened))(scalar, scalar)
        params |= {"update_jaxpr": merge.jaxpr, "update_consts": tuple(merge.consts)}
    return bind(equation.replace(params=params), operands)


def _as_type(value: Array, dtype: np.dtype | type) -> Array:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) or dtype == jax.dtypes.float0:
        return value
    return value.astype(dtype) if isinstance(value, Array) else jnp.asarray(np.array(value, dtype))


_WIDENED = ELEMENTWISE | {
    "argmax", "argmin", "broadcast_in_dim", "concatenate", "cummax", "cummin", "cumprod", "cumsum",
    "dot_general", "dynamic_slice", "dynamic_update_slice", "gather", "iota", "pad", "reduce_max",
    "reduce_min", "reduce_prod", "reduce_sum", "reshape", "rev", "scatter", "scatter-add",
    "scatter-max", "scatter-min", "scatter-mul", "scatter-sub", "slice", "sort", "split", "squeeze",
    "stack", "tile", "transpose", "unstack",
}  # fmt: skip
