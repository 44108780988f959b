"""Take a mesh of devices out of the types of values, and put it back.

JAX wants a loop's first carry to be spread over devices as its later ones are, which no loop that
starts from a constant is. One run never communicates, so it is right without that check.

Explicit axes become automatic ones. Under `shard_map`, arguments are declared not to vary between
devices, and results to vary; each declaration is the transpose of the other.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from cstr_jax.host.functions import hidden_arrays

Axes = frozenset[Hashable]
Tree = TypeVar("Tree")

declare_p = Primitive("declare_varying")


class Spread(NamedTuple):
    """What the types of some values say about devices."""

    varying: Axes = frozenset()
    explicit: AbstractMesh | None = None

    @classmethod
    def of(cls, tree: object) -> "Spread":
        leaves, mesh = jax.tree.leaves(tree), jax.sharding.get_abstract_mesh()
        if mesh.empty:
            meshes = (aval.sharding.mesh for aval in _types(leaves))
            mesh = next((each for each in meshes if each.explicit_axes), mesh)
        varying = _varying([*leaves, *hidden_arrays(tree)] if mesh.manual_axes else ())
        return cls(varying, mesh if mesh.explicit_axes else None)

    def needed_by(self, function: object) -> "Spread":
        """Axes become explicit again only for a function that closes over arrays that have them."""
        held = (each for each in hidden_arrays(function) if isinstance(each, jax.Array))
        if self.explicit and not any(jax.typeof(x).sharding.mesh.explicit_axes for x in held):
            return self._replace(explicit=None)
        return self

    def hidden(self, tree: Tree) -> Tree:
        def hide(leaf: object) -> object:
            if not isinstance(leaf, jax.core.Tracer):
                return leaf
            # What all devices share gets the sum of their derivatives.
            if shared := self.varying - _varying([leaf]):
                leaf = lax.pcast(leaf, tuple(shared), to="varying")
            return declare_p.bind(leaf, axes=self.varying, varying=False)

        with self.mesh(shown=False):
            return self._on_the_mesh(jax.tree.map(hide, tree) if self.varying else tree)

    def shown(self, tree: Tree) -> Tree:
        def show(leaf: object) -> object:
            if not eqx.is_array(leaf):
                return leaf
            return declare_p.bind(leaf, axes=self.varying, varying=True)

        with self.mesh(shown=True):
            return self._on_the_mesh(jax.tree.map(show, tree) if self.varying else tree)

    @contextmanager
    def mesh(self, shown: bool) -> Iterator[None]:
        """The context in which to work on what is shown, or on what is hidden."""
        if self.explicit is None:
            yield
            return
        automatic = dict.fromkeys(() if shown else self.explicit.explicit_axes, AxisType.Auto)
        with jax.sharding.use_abstract_mesh(self.explicit.update_axis_types(automatic)):
            yield

    def _on_the_mesh(self, tree: Tree) -> Tree:
        def place(leaf: object) -> object:
            return jax.sharding.reshard(leaf, PartitionSpec()) if eqx.is_array(leaf) else leaf

        return tree if self.explicit is None else jax.tree.map(place, tree)


def _types(values: Iterable[object]) -> Iterator[ShapedArray]:
    return (jax.typeof(value) for value in values if isinstance(value, jax.core.Tracer))


def _varying(values: Iterable[object]) -> Axes:
    return frozenset().union(*(aval.manual_axis_type.varying for aval in _types(values)))


@declare_p.def_abstract_eval
def _declared(aval: ShapedArray, *, axes: Axes, varying: bool) -> ShapedArray:
    before = aval.manual_axis_type
    after = before.update(varying=before.varying | axes if varying else before.varying - axes)
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=after)


def _transpose(cotangent: jax.Array, _: object, *, axes: Axes, varying: bool) -> list[jax.Array]:
    return [declare_p.bind(cotangent, axes=axes, varying=not varying)]


declare_p.def_impl(lambda value, **_: value)
mlir.register_lowering(declare_p, lambda _, value, **__: [value])
ad.deflinear2(declare_p, _transpose)
batching.defvectorized(declare_p)
