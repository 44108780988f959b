"""A plant's equations as data, which can be saved or written as C, and still be predicted with."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.formulas import Formulas
from cstr_jax.compiler.unrolling import NoFormulasError, as_formulas
from cstr_jax.control.nonlinear.plant_model import Equations, PlantModel
from cstr_jax.host.arrays import as_jax
from cstr_jax.host.record import OncePerRecord, Record
from cstr_jax.model.local import jacobians

_SPREADS = (0.001, 0.01, 0.1, 0.3, 1.0)  # of the points around the start, as shares of each value


class UnstorableError(ValueError):
    """The plant's equations cannot be written as formulas."""


class StoredEquations(Record):
    """The inputs of all formulas are the time, the state and the levels.

    `rates` and `readings` give their values, and then a row of slopes for each. Those are kept,
    because the values alone would lose a `custom_jvp` or a `stop_gradient`.
    """

    rates: Formulas = eqx.field(static=True, repr=False)
    readings: Formulas = eqx.field(static=True, repr=False)
    intensities: Formulas = eqx.field(static=True, repr=False)

    def rate(self, t: Array, x: Array, levels: Array) -> Array:
        return _sloped(self.rates, *_floats(t, x, levels))

    def intensity(self, t: Array, x: Array, levels: Array) -> Array:
        return _values(self.intensities, *_floats(t, x, levels)).reshape(x.size, x.size)

    def signals(self, t: Array, x: Array, levels: Array) -> Array:
        return _sloped(self.readings, *_floats(t, x, levels))


def places(formulas: Formulas) -> tuple[range, np.ndarray]:
    """Among the results: those of the values, and (values, inputs) those of their slopes."""
    count = len(formulas.results) // (1 + formulas.inputs)
    return range(count), np.arange(count, len(formulas.results)).reshape(count, -1)


@OncePerRecord
def stored_equations(model: PlantModel) -> StoredEquations:
    """The plant's parameters become constants."""
    if isinstance(model.equations, StoredEquations):
        return model.equations
    states = model.x.size

    def formulas(name: str, sloped: bool) -> Formulas:
        def values(inputs: Array) -> Array:
            equations: Equations = as_jax(model.equations)
            function: Callable[..., Array] = getattr(equations, name)
            return function(inputs[0], inputs[1 : 1 + states], inputs[1 + states :]).ravel()

        def with_slopes(inputs: Array) -> Array:
            return jnp.concatenate([values(inputs), jacobians(values, inputs)[0].ravel()])

        try:
            return as_formulas(own_code(with_slopes if sloped else values), _points(model))
        except NoFormulasError as error:
            part = {"rate": "drift", "signals": "measurement or output"}.get(name, "diffusion")
            raise UnstorableError(
                f"the nonlinear MPC cannot be saved or exported, because the plant's {part} {error}"
                ". Write it with arithmetic, elementary functions, jnp.where, jnp.interp and short "
                'loops of a fixed length, or use prediction="linear"'
            ) from error

    return StoredEquations(
        formulas("rate", True), formulas("signals", True), formulas("intensity", False)
    )


def start_of(model: PlantModel) -> np.ndarray:
    """The formulas' inputs at the model's start."""
    sources = np.concatenate([model.u, [] if model.measured is None else model.measured.values])
    return np.concatenate([[0.0], model.x, sources[[tap.source for tap in model.taps]]])


def _points(model: PlantModel) -> np.ndarray:
    """Not the start itself, which often lies on a kink."""
    start = start_of(model)
    start[0] = 10 * model.sample_time
    draws = np.random.default_rng(0).uniform(-1, 1, (len(_SPREADS), start.size))
    return start + np.array(_SPREADS)[:, None] * np.where(start == 0, np.abs(draws), start * draws)


def _floats(*parts: Array) -> list[Array]:
    return [jnp.asarray(part, float) for part in parts]


def _scalars(t: Array, x: Array, levels: Array) -> list[Array]:
    return [t, *jnp.unstack(x), *jnp.unstack(levels)]


@partial(jax.jit, static_argnums=0)
@own_code
def _values(formulas: Formulas, t: Array, x: Array, levels: Array) -> Array:
    return jnp.stack(formulas.in_jax(_scalars(t, x, levels)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sloped(formulas: Formulas, t: Array, x: Array, levels: Array) -> Array:
    return _values(formulas.picked(places(formulas)[0]), t, x, levels)


@partial(_sloped.defjvp, symbolic_zeros=True)
def _sloped_jvp(
    formulas: Formulas, primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    moved = [None if isinstance(each, SymbolicZero) else each for each in tangents]
    return _sloped(formulas, *primals), _change(formulas, primals, moved)


@partial(jax.jit, static_argnums=0)
@own_code
def _change(formulas: Formulas, primals: tuple[Array, ...], tangents: list[Array | None]) -> Array:
    """Only by the slopes that are not 0, and of inputs that move: the others may be infinite."""
    moves: list[Array | None] = []
    for primal, tangent in zip(primals, tangents, strict=True):
        moves += [None] * primal.size if tangent is None else jnp.unstack(tangent.ravel())
    values, slopes = places(formulas)
    terms = [
        (row, move, int(slopes[row, column]))
        for row in values
        for column, move in enumerate(moves)
        if move is not None and formulas.constant(formulas.results[slopes[row, column]]) != 0
    ]
    factors = formulas.picked(place for _, _, place in terms).in_jax(_scalars(*primals))
    totals: dict[int, Array] = {}
    for (row, move, _), factor in zip(terms, factors, strict=True):
        totals[row] = totals[row] + factor * move if row in totals else factor * move
    return jnp.stack([totals.get(row, jnp.zeros(())) for row in values])
