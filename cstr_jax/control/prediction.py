"""The MPC's QP: the future of the model under the linear law, plus departures from that law.

With `v = u - law`, the matched cost is a constant plus `Σ v' Gamma v`. The QP's variables are
`v` scaled to make that `|w|²/2`, so `w = 0` is the law itself. The prediction runs in closed
loop, which keeps it bounded for unstable plants.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.control.input_limits import move_limits
from cstr_jax.control.readings import effects_of, held
from cstr_jax.host.aliases import Leaf
from cstr_jax.qp.definition import QP

if TYPE_CHECKING:
    from cstr_jax.control.mpc import MPC

_Pair = tuple[Leaf | float, Leaf | float]
# Default slack weights, and the range that they are kept in relative to the cost of moving the
# output: below it a limit would give way, and above it the solution would lose digits.
_DEFAULT_WEIGHT = 1e6
_RELATIVE_WEIGHTS = (1e4, 1e8)


class Situation(NamedTuple):
    """All that a prediction starts from. Inputs and setpoint are deviations from the model's."""

    estimate: Array
    memory: Array  # the law's, after the present measurement
    proposed: Array
    previous: Array
    setpoint: Array
    measured: Array | None = None  # the measured disturbances' history, up to the present

    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self if part is not None])


def predictive_qp(mpc: "MPC", unscale: Array, memory: Array) -> QP:
    """The QP whose parameter is `Situation.flat()`, with `v = unscale @ w` at each step.

    Its rows are the inputs, then their changes, then the outputs; each kind only if limited.
    """
    model, law, horizon = mpc.model, mpc.controller, mpc.horizon
    inputs = jnp.zeros_like(model.u)
    origin = Situation(
        jnp.zeros(len(mpc.estimator.A)), 0 * memory, inputs, inputs, jnp.zeros_like(model.y)
    )
    if model.measured is not None:
        origin = origin._replace(measured=jnp.zeros(model.measured.B.shape[1:]))

    def rows(now: Situation, w: Array) -> tuple[list[Array], list[Array]]:
        kinds = [signal.ravel() for signal in predict(mpc, now, w @ unscale.T)]
        return kinds, kinds

    slopes, at_origin = jax.jacfwd(rows, (0, 1), has_aux=True)(
        origin, jnp.zeros((horizon, inputs.size))
    )

    def block(kind: int, rest: Leaf, limits: _Pair, weights: _Pair = (jnp.inf, 0.0)) -> QP:
        def each_row(values: Leaf | float) -> Array:
            return jnp.tile(jnp.broadcast_to(values, rest.shape), horizon)

        to_situation, to_w = slopes[kind]
        lower, upper = (each_row(limit - rest) - at_origin[kind] for limit in limits)
        G = to_w.reshape(lower.size, -1)
        F = jnp.hstack([jax.vmap(jnp.ravel)(part) for part in jax.tree.leaves(to_situation)])
        return QP(G, F, lower, upper, *map(each_row, weights))

    blocks = [block(0, model.u, (law.u_min, law.u_max))]
    if (moves := move_limits(law, model.sample_time)) is not None:
        blocks.append(block(1, inputs, moves))
    if soft_rows(mpc):
        low = -jnp.inf if mpc.z_min is None else mpc.z_min
        high = jnp.inf if mpc.z_max is None else mpc.z_max
        last_outputs = slopes[2][1].reshape(horizon, model.z.size, -1)[-1]
        blocks.append(block(2, model.z, (low, high), _slack_weights(mpc, last_outputs, unscale)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


def qp_shape(mpc: "MPC") -> tuple[int, int]:
    """The numbers of rows and of variables."""
    law, variables = mpc.controller, mpc.horizon * mpc.model.u.size
    kinds = 1 if law.rate_min is None and law.rate_max is None else 2
    return kinds * variables + soft_rows(mpc), variables


def first_rate_rows(mpc: "MPC") -> range:
    """The rows that limit the change of the inputs at the present sample."""
    variables = qp_shape(mpc)[1]
    has_rates = qp_shape(mpc)[0] - soft_rows(mpc) > variables
    return range(variables, variables + has_rates * mpc.model.u.size)


def most_pivots(mpc: "MPC") -> int:
    return ample_pivots(mpc) if mpc.max_iterations is None else mpc.max_iterations


def ample_pivots(mpc: "MPC") -> int:
    return 50 + 20 * qp_shape(mpc)[0]


def soft_rows(mpc: "MPC") -> int:
    return 0 if mpc.z_min is None and mpc.z_max is None else mpc.horizon * mpc.model.z.size


def predict(mpc: "MPC", start: Situation, departures: Array) -> tuple[Array, Array, Array]:
    """The inputs and their changes from now on, and the outputs from the next sample on."""
    model, law, estimator = mpc.model, mpc.controller, mpc.estimator
    step = jnp.asarray(model.sample_time)

    def one_sample(now: Situation, v: Array) -> tuple[Situation, tuple[Array, Array, Array]]:
        du = now.proposed + v
        memory = law._track(now.memory, model.u + now.proposed, model.u + du, step)
        state = estimator.predict(now.estimate, du) + effects_of(mpc, now.measured).state
        history = held(now.measured)
        effects = effects_of(mpc, history)
        y, setpoint = model.y + estimator.C @ state + effects.y, model.y + now.setpoint
        proposed, memory = law._propose(memory, y, setpoint, step)
        following = Situation(state, memory, proposed - model.u, du, now.setpoint, history)
        return following, (du, du - now.previous, estimator.Cz @ state + effects.z)

    return lax.scan(one_sample, start, departures)[1]


def _slack_weights(mpc: "MPC", outputs: Array, unscale: Array) -> _Pair:
    """The linear and quadratic weights for each output: the user's, or the default."""
    reach = outputs**2 @ jnp.ones(outputs.shape[1])
    reach = jnp.where(reach > 0, reach, 1.0)
    quadratic = jnp.clip(_DEFAULT_WEIGHT * reach, *_RELATIVE_WEIGHTS) / reach
    span = (mpc.controller.u_max - mpc.controller.u_min) + jnp.zeros(len(unscale))
    known = jnp.isfinite(span) & (span > 0)
    w_span = jnp.where(known, jnp.where(known, span, 1.0) / jnp.diag(unscale), jnp.inf).min()
    bounded = jnp.isfinite(w_span)
    most = _RELATIVE_WEIGHTS[1] * jnp.where(bounded, w_span, 1.0) / jnp.sqrt(reach)
    linear = jnp.minimum(jnp.sqrt(_DEFAULT_WEIGHT * quadratic), jnp.where(bounded, most, jnp.inf))
    return (
        linear if mpc.slack_linear is None else mpc.slack_linear,
        quadratic if mpc.slack_quadratic is None else mpc.slack_quadratic,
    )
