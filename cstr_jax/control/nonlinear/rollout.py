"""The future of the plant under the law, plus departures from that law."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cstr_jax.control.input_limits import move_limits
from cstr_jax.control.nonlinear.plant_model import Drive, PlantModel, value_and_slopes
from cstr_jax.control.preview import Ahead
from cstr_jax.control.rounding import clip
from cstr_jax.host.aliases import PyTree

if TYPE_CHECKING:
    from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
_Carry = tuple[Array, Array, Array, Array, Array]
_Row = tuple[Array, Array, tuple[Array, Array], PyTree]
Advance = Callable[[PlantModel, Array, Array, Drive], Array]


class Outset(NamedTuple):
    """All that a prediction starts from. Every signal is absolute."""

    t: Array
    estimate: Array
    history: Array
    memory: Array  # the law's, after the present measurement
    proposed: Array
    previous: Array
    setpoint: Array
    ahead: Ahead


class Plan(NamedTuple):
    """A row for each sample: departures and inputs from now on, outputs from the next one on."""

    v: Array
    u: Array
    z: Array


def rollout(
    mpc: "NonlinearMPC",
    now: Outset,
    departures: Array,
    limited: bool = True,
    advance: Advance = PlantModel.advance,
) -> Plan:
    """If it is `limited`, the inputs keep their limits, and the plan has the departures that do."""
    model, law, step = mpc.model, mpc.controller, jnp.asarray(mpc.model.sample_time)
    start, disturbances = jnp.split(now.estimate, [model.x.size])
    moves = move_limits(law, step)

    def one_sample(carry: _Carry, row: _Row) -> tuple[_Carry, Plan]:
        (x, history, memory, proposed, previous), (k, v, ends, ahead) = carry, row
        u = wanted = proposed + v
        if limited:
            u = clip(u, *ends)
            if moves is not None:  # the range overrules the rate, which overrules the reserve
                u = clip(clip(u, previous + moves[0], previous + moves[1]), law.u_min, law.u_max)
            v = jnp.where(u == wanted, v, u - proposed)
        history, t = model.moved(history, u), now.t + k * step
        x = advance(model, t, x, model.drive(history, disturbances[: u.size]))
        history, mean = model.shifted(history, ahead.measured), jnp.concatenate([x, disturbances])
        y, z = jnp.split(mpc.estimator.signals(model, t + step, mean, history), [model.y.size])
        setpoint = now.setpoint if ahead.setpoint is None else ahead.setpoint
        proposed, memory = law._propose(law._track(memory, proposed, u, step), y, setpoint, step)
        return (x, history, memory, proposed, u), Plan(v, u, z)

    rows = (jnp.arange(mpc.horizon, dtype=float), departures, input_range(mpc), now.ahead)
    return lax.scan(one_sample, (start, now.history, now.memory, now.proposed, now.previous), rows)[
        1
    ]


def input_range(mpc: "NonlinearMPC") -> tuple[Array, Array]:
    """(horizon, nu) each. After the first move, a plan keeps the reserve in hand at both ends."""
    law, later = mpc.controller, jnp.arange(mpc.horizon)[:, None] > 0
    span = law.u_max - law.u_min + jnp.zeros(mpc.model.u.size)
    kept = jnp.where(later, mpc.reserve * jnp.where(jnp.isfinite(span), span, 0.0), 0.0)
    return kept + law.u_min, -kept + law.u_max


def limited_rows(mpc: "NonlinearMPC", now: Outset, plan: Plan) -> Array:
    """As in the linear MPC's QP: the inputs, their changes if they are limited, and the outputs."""
    kinds = [plan.u, plan.z]
    if move_limits(mpc.controller, mpc.model.sample_time) is not None:
        kinds.insert(1, plan.u - jnp.concatenate([now.previous[None], plan.u[:-1]]))
    return jnp.concatenate([kind.ravel() for kind in kinds])


def row_limits(mpc: "NonlinearMPC", now: Outset) -> tuple[Array, Array]:
    ends, moves = input_range(mpc), move_limits(mpc.controller, mpc.model.sample_time)
    kinds = [ends, (jnp.asarray(now.ahead.z_min), jnp.asarray(now.ahead.z_max))]
    if moves is not None:
        kinds.insert(1, (moves[0] + jnp.zeros_like(ends[0]), moves[1] + jnp.zeros_like(ends[0])))
    lower, upper = (jnp.concatenate([kind[side].ravel() for kind in kinds]) for side in (0, 1))
    return lower, upper


def row_slopes(mpc: "NonlinearMPC", now: Outset, plan: Plan, unscale: Array) -> Array:
    """(rows, variables), for the variables `w` with `v = unscale @ w` at each sample."""

    def rows(v: Array) -> Array:
        return limited_rows(mpc, now, rollout(mpc, now, v, False, _advance_by_slopes))

    def column(index: Array) -> Array:
        sample, entry = index // len(unscale), index % len(unscale)
        return linear(jnp.where(jnp.arange(mpc.horizon)[:, None] == sample, unscale.T[entry], 0.0))

    linear = jax.linearize(rows, plan.v)[1]
    return lax.map(column, jnp.arange(plan.v.size, dtype=jnp.uint32)).T


def _advance_by_slopes(model: PlantModel, t: Array, x: Array, drive: Drive) -> Array:
    """Its derivative is a product with the sample's Jacobian, which all directions then share."""
    count, held = model.input_taps, [part for part in drive if part is not None]

    def of_point(point: Array, fixed: list[Array]) -> Array:
        state, *inputs = lax.split(point, [x.size, *[count] * len(held)])
        newer, *older = (jnp.concatenate(pair) for pair in zip(inputs, fixed, strict=True))
        return model.advance(t, state, Drive(newer, older[0] if older else None))

    point = jnp.concatenate([x, *(part[:count] for part in held)])
    fixed, here = lax.stop_gradient(([part[count:] for part in held], point))
    value, slopes = value_and_slopes(lambda point: of_point(point, fixed), here)
    return value + slopes @ (point - here)
