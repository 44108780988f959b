"""A run along the setpoints that needs no gains: it looks ahead under held inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cstr_jax.compiler.boundary import own_code
from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by, inputs_of
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import signals_at
from cstr_jax.model.signals import LOAD
from cstr_jax.simulation.inputs import Sample, samples_of
from cstr_jax.simulation.integrators import State, integrator_for
from cstr_jax.simulation.scenario import Scenario, measurement_count
from cstr_jax.simulation.start import delay_line_of

# Shares of the run. A short look is misled by an inverse response, and a long one lags.
_LOOKS = (0.05, 0.02, 0.15)
_GOOD_ENOUGH = 0.7  # of the run in control, after which no other look is tried
_NEAR = 0.05  # of the error that there is to remove
_MOST_DECISIONS = 300
_RUNGS = 12  # sizes of a change of one input
_SWEEPS = 2  # over the inputs, in each decision

_Now = tuple[State, Array | None]  # the plant's state, and the inputs on their way to it


class Pilot(NamedTuple):
    """A row for each sample. `u` is what the plant gets, with any load."""

    x: np.ndarray
    u: np.ndarray
    in_control: np.ndarray  # near the setpoints, with room to move each input both ways


class _Search(NamedTuple):
    first: np.ndarray  # (nu,)
    changes: np.ndarray  # (nu, candidates, nu), each of one input
    weights: np.ndarray  # (ny,), for the errors
    look: np.ndarray  # in samples


def pilot_run(scenario: Scenario, law: PI) -> Pilot:
    """Without noise or draws. Of `law`, only the input's limits, bias and pairing count."""
    scenario = scenario.replace(plant=scenario.plant.replace(diffusion=None))
    size = measurement_count(scenario.plant, scenario.x0)
    rows, inputs = followed_by(law, size), inputs_of(law, size)
    start = law.u_bias if scenario.u0 is None else scenario.u0
    first = np.clip(start + np.zeros(inputs), law.u_min, law.u_max)
    setpoints = np.broadcast_to(scenario.setpoint, (scenario.steps + 1, size))
    load = np.reshape(
        scenario.disturbance.get(LOAD, np.zeros(len(setpoints))), (len(setpoints), -1)
    )

    def run(search: _Search) -> list[np.ndarray]:
        return [np.asarray(each, float) for each in run_briefly(_steered, scenario, law, search)]

    idle = _Search(first, _changes(law, first), np.zeros(size), np.array(0))
    scale = _errors_to_remove(run(idle)[2], setpoints)
    weights = np.isin(np.arange(size), rows) / scale
    delay = 0.0 if scenario.plant.dead_time is None else scenario.plant.dead_time.max()
    found = []
    for share in _LOOKS:
        look = np.ceil(max(share * scenario.steps, 2) + delay / scenario.sample_time)
        x, u, y = run(idle._replace(weights=weights, look=np.array(int(look))))
        near = (np.abs(y - setpoints) < _NEAR * scale)[:, rows].all(axis=1)
        # The limits were rounded to the session's precision.
        free = ~(np.isclose(u, law.u_min, 1e-6, 0) | np.isclose(u, law.u_max, 1e-6, 0)).any(axis=1)
        found.append(Pilot(x, u + load, near & free & np.isfinite(x).all(axis=1)))
        if found[-1].in_control.mean() >= _GOOD_ENOUGH:
            break
    return max(found, key=lambda pilot: pilot.in_control.sum())


def _errors_to_remove(unsteered: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """The setpoint's distance from the start, or the usual error if the input never moved."""
    errors = np.abs(unsteered - setpoints)
    usual = np.median(np.where(np.isfinite(errors), errors, 0.0), axis=0)
    asked = np.abs(setpoints - unsteered[0]).max(axis=0)
    # A plant that runs away when left alone must not make every error look small.
    level = np.abs(setpoints).max(axis=0)
    scale = np.maximum(asked, np.where(level > 0, np.minimum(usual, level), usual))
    return np.where(scale > 0, scale, 1.0)


def _changes(law: PI, first: np.ndarray) -> np.ndarray:
    """No change comes first, so that it wins a tie. Without limits, they cover 7 decades."""
    span, rungs = law.u_max - law.u_min + 0 * first, np.arange(_RUNGS)[:, None]
    unlimited = np.where(first == 0, 1.0, np.abs(first)) * 4.0 ** (5 - rungs)
    sizes = np.where(np.isfinite(span), span * 0.45**rungs, unlimited)
    ladder = np.vstack([0 * first, sizes[::-1], -sizes[::-1]])
    return ladder * np.eye(first.size)[:, None]


@own_code
def _steered(scenario: Scenario, law: PI, search: _Search) -> tuple[Array, Array, Array]:
    """The states, inputs and measurements."""
    plant, steps, substeps = scenario.plant, scenario.steps, scenario.substeps
    samples = samples_of(scenario, substeps, jnp.zeros((steps + 1, 0)), {})
    delay_line, past_inputs = delay_line_of(scenario, law)

    def sample_at(k: Array | int) -> Sample:
        """Beyond the end, the last one goes on."""
        sample = jax.tree.map(lambda rows: jnp.asarray(rows)[jnp.minimum(k, steps)], samples)
        return sample._replace(dt=samples.dt[0])

    integrator = integrator_for(scenario, substeps, (delay_line.at_rest(), sample_at(0).scheduled))

    def reading(now: _Now, sample: Sample) -> Array:
        levels = {name: held.at_start() for name, held in sample.scheduled.items()}
        params, seen = set_parameters(plant.params, levels), delay_line.at_the_sensor(now[1])
        return signals_at(plant, sample.t, now[0].x, params, seen)[0]

    def advance(now: _Now, u: Array, sample: Sample) -> _Now:
        delayed, past = delay_line.advance(now[1], sample.loaded(u))

        def substep(j: Array, state: State) -> State:
            forcing = (delayed, sample.scheduled)
            return state.plus(
                integrator.change(sample.t, sample.dt, j, state.x, forcing, sample.noise)
            )

        return lax.fori_loop(0, substeps, substep, now[0]), past

    def cost(u: Array, now: _Now, k: Array) -> Array:
        def further(i: Array, carry: tuple[_Now, Array]) -> tuple[_Now, Array]:
            then, sample = advance(carry[0], u, sample_at(k + i)), sample_at(k + i + 1)
            errors = search.weights * (reading(then, sample) - sample.setpoint)
            return then, carry[1] + errors @ errors

        total = lax.fori_loop(0, search.look, further, (now, jnp.zeros(())))[1]
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def decide(u: Array, now: _Now, k: Array) -> Array:
        def improve(turn: Array, u: Array) -> Array:
            changes = jnp.asarray(search.changes)[turn % u.size]
            candidates = jnp.clip(u + changes, law.u_min, law.u_max)
            return candidates[jax.vmap(cost, (0, None, None))(candidates, now, k).argmin()]

        return lax.fori_loop(0, _SWEEPS * u.size**2, improve, u)

    def one_sample(
        carry: tuple[_Now, Array], k: Array
    ) -> tuple[tuple[_Now, Array], tuple[Array, Array, Array]]:
        (now, u), sample = carry, sample_at(k)
        is_due = k % -(-steps // _MOST_DECISIONS) == 0
        u = lax.cond(is_due, decide, lambda u, *_: u, u, now, k)
        return (advance(now, u, sample), u), (now[0].x, u, reading(now, sample))

    start = ((State.of(scenario), past_inputs), jnp.asarray(search.first))
    return lax.scan(one_sample, start, jnp.arange(steps + 1))[1]
