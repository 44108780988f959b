"""The experiment to design a fitted plant's controller on: a setpoint step, then a load."""

import math
from typing import Any, NamedTuple

import numpy as np

from cstr_jax.host.checks import as_count, as_positive, as_vector
from cstr_jax.identification.draws import draws_for
from cstr_jax.identification.process_model import ProcessModel
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import Scenario

INTEGRATION = {"integrator": "exponential", "substeps": 1}  # exact, since the plant is linear
_DELAY_SAMPLES = 12  # each is a state of the MPC's model
_USUAL_STEPS, _MOST_STEPS = 400, 2000


class Extent(NamedTuple):
    """What the recordings cover."""

    u_min: np.ndarray
    u_max: np.ndarray
    y_span: np.ndarray
    interval: float  # between readings


class Trial(NamedTuple):
    """The setpoint leaves rest at sample `step_at`, and the load starts at `load_at`."""

    sample_time: float
    steps: int
    step_at: int
    setpoint: np.ndarray
    load_at: int
    load: np.ndarray


def plan_trial(
    model: ProcessModel,
    extent: Extent,
    setpoint: Any = None,
    load: Any = None,
    sample_time: Any = None,
    steps: int | None = None,
) -> Trial:
    """Choose whatever is None."""
    ny, nu = model.gain.shape
    response, settling, wanted = _time_scales(model, extent)
    if sample_time is None:
        sample_time = max(wanted, _round_interval(extent.interval))
    sample_time = float(as_positive("sample_time", sample_time))
    if steps is None:
        steps = min(max(20 * math.ceil(settling / sample_time / 10), 60), _MOST_STEPS)
    steps = as_count("steps", steps, 4)

    # An integrator has no static gain, so take what it does in a few response times.
    gain = model.gain * np.where(model.integrating, 4 * response, 1.0)
    span = extent.u_max - extent.u_min
    above, below = extent.u_max - model.u_rest, extent.u_min - model.u_rest
    move = np.where(above >= -below, above, below) / 2
    if setpoint is None:
        change = gain @ move
        share = np.abs(change) / np.where(extent.y_span > 0, extent.y_span / 2, np.inf)
        setpoint = model.y_rest + change / max(share.max(), 1.0)
    setpoint = np.asarray(as_vector("setpoint", setpoint, ny))
    if load is None:
        # It pushes the way of the step, so the input that cancels it is one that was in reach.
        needed = span * np.linalg.lstsq(gain * span, setpoint - model.y_rest)[0]
        size = np.clip(0.2 * np.abs(needed), 0.02 * span, 0.1 * span)
        load = np.where(needed == 0, -np.sign(move), np.sign(needed)) * size
    load = np.asarray(as_vector("load", load, nu))
    return Trial(sample_time, steps, max(steps // 40, 1), setpoint, steps // 2, load)


def _time_scales(model: ProcessModel, extent: Extent) -> tuple[np.ndarray, float, float]:
    """Each path's response time, the time that the loops need to settle, and a sample time."""
    used, rings = model.gain != 0, model.damping > 0
    lags = np.where(rings, model.lag * np.maximum(2 * model.damping, 1), model.lag)
    lags = lags + model.second_lag
    fading = np.where(rings, model.lag / np.clip(model.damping, 0.1, 1), 0.0)
    slope = np.abs(model.gain) * (extent.u_max - extent.u_min)
    ramp = extent.y_span[:, None] / np.where(model.integrating & (slope > 0), slope, np.inf)
    unavoidable = model.delay + np.maximum(-model.zero, 0)
    response = np.maximum(np.maximum(unavoidable + lags, ramp / 4), extent.interval)
    settling = 8 * unavoidable + 3 * np.maximum(lags, fading)
    settling = float(np.where(model.integrating, 16 * response, settling)[used].max())

    # Holding the input adds half a sample of dead time, which must be small beside the plant's.
    hindrance = unavoidable + np.minimum(model.lag, model.second_lag) / 2
    fine = np.clip(hindrance / 3, response / 30, response / 10)
    fine = np.where(model.integrating, response / 8, fine)
    fine = np.where(rings, np.minimum(fine, model.lag / 3), fine)
    thrifty = min(2 * settling / _USUAL_STEPS, response[used].min() / 4)
    wanted = max(fine[used].min(), thrifty, model.delay[used].max() / _DELAY_SAMPLES)
    return response, settling, _nearest_round_number(wanted)


def _nearest_round_number(value: float) -> float:
    power = math.floor(math.log10(value))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 3, 5, 10))
    return min(choices, key=lambda choice: abs(math.log(choice / value)))


def _round_interval(interval: float) -> float:
    """The recording says nothing of what is faster than its own readings."""
    return float(f"{interval:.2g}")


def scenario_of(plant: Plant, trial: Trial, **options: Any) -> Scenario:
    """The trial from rest. `options` are further arguments of `Scenario`, and take precedence."""
    sample = np.arange(trial.steps + 1)[:, None]
    arguments = {
        "x0": plant.x_nominal,
        "u0": plant.u_nominal,
        "setpoint": np.where(sample < trial.step_at, plant.params["y_rest"], trial.setpoint),
        "disturbance": {"u": np.where(sample < trial.load_at, 0.0, trial.load)},
        "draw_params": draws_for(plant),
        **INTEGRATION,
    }
    return Scenario(plant, sample_time=trial.sample_time, steps=trial.steps, **arguments | options)
