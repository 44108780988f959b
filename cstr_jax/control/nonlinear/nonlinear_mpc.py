"""The nonlinear MPC's record, and how its settings are checked and completed."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.horizon import require_room, warn_of_limits_out_of_reach
from cstr_jax.control.law import LinearController
from cstr_jax.control.law_step import LinearState
from cstr_jax.control.matching import MatchedCost
from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_settings import SETTINGS, checked_gamma, checked_settings
from cstr_jax.control.mpc_step import Problem
from cstr_jax.control.nonlinear import nonlinear_step
from cstr_jax.control.nonlinear.extended_filter import ExtendedFilter, design_filter
from cstr_jax.control.nonlinear.nonlinear_step import NonlinearState
from cstr_jax.control.nonlinear.plant_model import PlantModel, plant_model
from cstr_jax.control.nonlinear.reserve import as_reserve, usual_reserve, warn_if_reserve_blocks
from cstr_jax.control.nonlinear.rollout import Outset, rollout
from cstr_jax.control.pid import PI
from cstr_jax.control.preview import Ahead, previewed_disturbances
from cstr_jax.control.protocol import Move, followed_by
from cstr_jax.control.readings import spare_sensors
from cstr_jax.host import checks
from cstr_jax.host.aliases import Keywords, Leaf, Numbers
from cstr_jax.host.arrays import as_jax, as_session
from cstr_jax.model.local import local_model
from cstr_jax.model.measured import measured_names
from cstr_jax.model.plant import Plant, measurement_at

_PULSE = 0.1  # of an input's span


class NonlinearMPC(MPC):
    """An MPC that predicts with the plant's own equations; `matched_mpc` makes one.

    If a solve fails, `ok` is False and the move is that of the best plan found. If every
    prediction diverges, it is that of the one that keeps the limits for the longest.
    """

    model: PlantModel  # type: ignore[assignment]
    estimator: ExtendedFilter  # type: ignore[assignment]
    reserve: Leaf = eqx.field(kw_only=True)
    input_size: Leaf = eqx.field(kw_only=True, repr=False)  # for an input that has no span
    # (horizon, nz, nu): how the outputs answer to one departure at the start. It sets the prices.
    response: Leaf = eqx.field(kw_only=True, repr=False)

    @property
    def input_scale(self) -> Leaf:
        """Each input's span, or without one its size."""
        return _input_scale(self.controller, self.input_size)

    def matched_cost(self) -> MatchedCost:
        """Only a linear model has one."""
        raise TypeError(
            "an MPC that predicts with the plant's equations has no Q, R, S and P; its cost is the "
            "departures from its controller, weighted by Gamma. Match one on a linear model to "
            "see them"
        )

    def _setting_names(self) -> tuple[str, ...]:
        return (*SETTINGS, "reserve")

    def _samples_to_reach(self) -> np.ndarray:
        first = min(tap.age for tap in self.model.taps[: self.model.input_taps])
        return np.full(self.model.z.size, first + 1)

    def _with(
        self, law: LinearController, gamma: Numbers | None, same_law: bool, settings: Keywords
    ) -> "NonlinearMPC":
        known = self.response if same_law and settings["horizon"] == self.horizon else None
        settings = {**settings, "input_size": self.input_size}
        return _assemble(self.model, law, self.estimator, gamma, known, settings)

    def _first_state(
        self, law: LinearState, y: Leaf, measured: Leaf | None, built: Problem | None
    ) -> NonlinearState:
        return nonlinear_step.first_state(as_jax(self), law, measured)

    def _move(self, state: object, *signals: Leaf | Ahead | None) -> Move:
        if not isinstance(state, NonlinearState):
            raise ValueError("this state is not a nonlinear MPC's; start the MPC with its own init")
        model, measured = self.model, self.model.measured
        columns = model.u.size + (0 if measured is None else measured.values.size)
        wanted = ((model.ages, columns), (model.x.size + len(self.estimator.disturbance_cov),))
        if (state.history.shape, state.prior.mean.shape) != wanted:
            raise ValueError("the state is from an MPC with another model; call init")
        if state.law.transfer is None:
            return nonlinear_step.next_move(as_session(self), state, *signals)
        return nonlinear_step.step_in_a_kernel(as_session(self), state, *signals)


def nonlinear_mpc(
    plant: Plant,
    law: object,
    gamma: Numbers | None,
    settings: Keywords,
    *,
    sample_time: Numbers | None,
    x0: Numbers | None,
    reserve: Numbers | None,
    substeps: int | None,
    measured: Sequence[str] | None,
    process_cov: Numbers | None,
    measurement_cov: Numbers | None,
    disturbance_cov: Numbers | None,
) -> NonlinearMPC:
    """From the arguments of `matched_mpc`."""
    if not isinstance(law, PI):
        raise TypeError(f"with a Plant as the model, controller must be a PI or a PID, got {law!r}")
    sample_time = plant.sample_time if sample_time is None else sample_time
    x0 = plant.x_nominal if x0 is None else x0
    for name, value in {"sample_time": sample_time, "x0": x0}.items():
        if value is None:
            raise ValueError(
                f"with a Plant as the model, matched_mpc needs {name}=, as in "
                "matched_mpc(plant, pi, sample_time=1, x0=x0, z_max=...). For a linear MPC, give "
                "it a LinearModel from linearize(plant, x, u, sample_time)"
            )
    checks.require_concrete("the model of an MPC", plant, sample_time, x0)
    start = as_session((plant, checks.as_vector("x0", x0)))
    size = eqx.filter_eval_shape(lambda p, x: measurement_at(p, x[0], x, p.params), *start).size
    u = np.zeros(law._inputs(size))
    if not checks.is_traced(law.u_bias, law.u_min, law.u_max):
        u = u + np.clip(law.u_bias, law.u_min, law.u_max)
    elif plant.u_nominal is not None:
        u = u + plant.u_nominal
    names = [*measured_names(plant, measured), *previewed_disturbances(settings["preview"])]
    model, slopes = plant_model(plant, sample_time, x0, u, list(dict.fromkeys(names)), substeps)
    noise = plant.measurement_cov if measurement_cov is None else measurement_cov
    sizes, local = _input_size(law, model, settings), local_model(plant, model.x.size, u.size)
    spares, scale = spare_sensors(law, size), _input_scale(law, sizes)
    estimator = design_filter(model, slopes, spares, scale, process_cov, noise, disturbance_cov)
    reserve = usual_reserve(plant, local, model.x, u, law) if reserve is None else reserve
    settings = {**settings, "reserve": reserve, "input_size": sizes}
    mpc = _assemble(model, law, estimator, gamma, None, settings)
    warn_if_reserve_blocks(local, model.x, u, law, mpc.reserve, (mpc.z_min, mpc.z_max))
    warn_of_limits_out_of_reach(mpc)
    return mpc


def _assemble(
    model: PlantModel,
    law: LinearController,
    estimator: ExtendedFilter,
    gamma: Numbers | None,
    response: Leaf | None,
    given: Keywords,
) -> NonlinearMPC:
    checks.require_type("controller", law, PI, " or a PID")
    settings = checked_settings(model, law, given)
    settings["reserve"] = as_reserve(given["reserve"])
    checks.as_vector("reserve", settings["reserve"], model.u.size)
    if gamma is None:
        weight = np.eye(model.u.size) / _input_scale(law, given["input_size"]) ** 2
    else:
        weight = checked_gamma(gamma, model.u.size)
    blank = np.zeros((1, model.z.size, model.u.size)) if response is None else response
    mpc = NonlinearMPC(
        model, law, estimator, weight, **settings, own_gamma=gamma is not None, response=blank
    )
    require_room(mpc)
    if response is not None:
        return mpc
    # Neither the limits nor their shapes matter to it, so they compile nothing.
    bare = dataclasses.replace(mpc, z_min=None, z_max=None, back_off=None, preview=())
    if checks.is_traced(bare):
        return dataclasses.replace(mpc, response=_response(as_jax(bare)))
    return dataclasses.replace(mpc, response=np.asarray(run_briefly(_response, bare), float))


def _input_size(law: PI, model: PlantModel, settings: Keywords) -> Leaf:
    """What the law would move each input by on the way to the limits, or else the input's size."""
    xp = jnp if checks.is_traced(law, settings) else np
    way = xp.abs(model.y)
    low, high = (checks.as_column(settings[side], model.z.size) for side in ("z_min", "z_max"))
    limits = checks.as_limits("z", low, high, axes=2)
    if model.y.shape == model.z.shape and all(
        each.shape[-1:] in ((), way.shape) for each in limits
    ):
        ways = xp.vstack([xp.abs(limit - model.z) for limit in limits])
        nearest = xp.where(ways > 0, ways, np.inf).min(axis=0)
        way = xp.where(xp.isfinite(nearest), nearest, way)
    gain, followed = (
        xp.abs(law.kp) + model.sample_time * xp.abs(law.ki),
        way[followed_by(law, way.size)],
    )
    size = xp.maximum(gain @ followed if gain.ndim == 2 else gain * followed, xp.abs(model.u))
    return xp.where(size > 0, size, 1.0)


def _input_scale(law: LinearController, size: Leaf) -> Leaf:
    xp, span = jnp if checks.is_traced(law.u_min, law.u_max, size) else np, law.u_max - law.u_min
    return xp.where((span > 0) & xp.isfinite(span), span, size)


def _response(mpc: NonlinearMPC) -> Array:
    """Under the law without its limits. Each pulse is towards the middle of its input's range."""
    model, law = mpc.model, mpc.controller
    u, y, step = map(jnp.asarray, (model.u, model.y, model.sample_time))
    history = model.first_history(
        u, None if model.measured is None else jnp.asarray(model.measured.values)
    )
    mean, memory = mpc.estimator.first(model).mean, law._start(y, y, step, u)
    now = Outset(jnp.zeros(()), mean, history, memory, u, u, y, Ahead())
    pulses = _PULSE * mpc.input_scale * jnp.where(law.u_max - u >= u - law.u_min, 1, -1)

    def outputs(first: Array) -> Array:
        return rollout(mpc, now, jnp.pad(first[None], ((0, mpc.horizon - 1), (0, 0))), False).z

    z = jax.lax.map(outputs, jnp.eye(u.size + 1, u.size) * pulses)  # the last has no pulse
    response = jnp.moveaxis(z[:-1] - z[-1], 0, -1) / pulses
    return jnp.where(jnp.abs(response) < 1e15, response, 0.0)
