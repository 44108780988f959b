"""The MPC's QP: the future of the model under the linear law, plus departures from that law.

With `v = u - law`, the matched cost is a constant plus `Σ v' Gamma v`. The QP's variables are
`v` scaled to make that `|w|²/2`, so `w = 0` is the law itself. The prediction runs in closed
loop, which keeps it bounded for unstable plants.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.compiler.float64 import Wide
from cstr_jax.control.input_limits import move_limits
from cstr_jax.control.preview import SETPOINT, Ahead, has_schedule, previewed_disturbances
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
    setpoints: Array | None = None  # with preview, a row for each sample from the next one on
    forecast: Array | None = None  # the same for the measured disturbances

    def flat(self) -> Array:
        return jnp.concatenate([part.ravel() for part in self if part is not None])


def origin_of(mpc: "MPC", memory: Leaf) -> Situation:
    """Zeros, in the shapes of this MPC's situations."""
    model, horizon, inputs = mpc.model, mpc.horizon, jnp.zeros(mpc.model.u.size)
    origin = Situation(
        jnp.zeros(len(mpc.estimator.A)),
        jnp.zeros(memory.shape),
        inputs,
        inputs,
        jnp.zeros_like(model.y),
    )
    if model.measured is not None:
        origin = origin._replace(measured=jnp.zeros(model.measured.B.shape[1:]))
    if SETPOINT in mpc.preview:
        origin = origin._replace(setpoints=jnp.zeros((horizon, model.y.size)))
    if model.measured is not None and previewed_disturbances(mpc.preview):
        origin = origin._replace(forecast=jnp.zeros((horizon, model.measured.values.size)))
    return origin


def situation_size(mpc: "MPC", memory: Leaf) -> int:
    return sum(part.size for part in jax.tree.leaves(origin_of(mpc, memory)))


def predictive_qp(mpc: "MPC", unscale: Array, memory: Array) -> QP:
    """The QP whose parameter is `Situation.flat()`, with `v = unscale @ w` at each step.

    Its rows are the inputs, then their changes, then the outputs; each kind only if limited.
    """
    model, law, horizon = mpc.model, mpc.controller, mpc.horizon
    inputs = jnp.zeros_like(model.u)
    origin = origin_of(mpc, memory)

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
        if limits_vary(mpc):
            low = high = model.z
        last_outputs = slopes[2][1].reshape(horizon, model.z.size, -1)[-1]
        reach = last_outputs**2 @ jnp.ones(last_outputs.shape[1])
        blocks.append(block(2, model.z, (low, high), slack_weights(mpc, reach, unscale)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


def limits_vary(mpc: "MPC") -> bool:
    """Then the QP is built with the model's own outputs as its limits, and each step moves them."""
    return bool(soft_rows(mpc)) and (bool(mpc.preview) or has_schedule(mpc))


def with_output_limits(mpc: "MPC", qp: Wide, known: Ahead) -> Wide:
    assert known.z_min is not None and known.z_max is not None
    hard = (len(qp.value.G) - soft_rows(mpc), 0)
    low, high = (jnp.pad((each - mpc.model.z).ravel(), hard) for each in (known.z_min, known.z_max))
    return qp._replace(
        value=qp.value._replace(lower=qp.value.lower + low, upper=qp.value.upper + high)
    )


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

    def one_sample(now: Situation, row: tuple) -> tuple[Situation, tuple[Array, Array, Array]]:
        v, asked, forecast = row
        du = now.proposed + v
        memory = law._track(now.memory, model.u + now.proposed, model.u + du, step)
        state = estimator.predict(now.estimate, du) + effects_of(mpc, now.measured).state
        history = held(now.measured, forecast)
        effects = effects_of(mpc, history)
        y = model.y + estimator.C @ state + effects.y
        setpoint = model.y + (now.setpoint if asked is None else asked)
        proposed, memory = law._propose(memory, y, setpoint, step)
        following = Situation(state, memory, proposed - model.u, du, now.setpoint, history)
        return following, (du, du - now.previous, estimator.Cz @ state + effects.z)

    rows = (departures, start.setpoints, start.forecast)
    return lax.scan(one_sample, start._replace(setpoints=None, forecast=None), rows)[1]


def slack_weights(mpc: "MPC", reach: Array, unscale: Array) -> _Pair:
    """The linear and quadratic weights for each output: the user's, or the default.

    `reach` is the squared change of the output that a `w` of length 1 can make.
    """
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
