"""The experiment to design a fitted plant's controller on: a setpoint step, then loads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.identification import statics
from cstr_jax.identification.controllable import controllable_part
from cstr_jax.identification.draws import spread_of
from cstr_jax.identification.process_model import PARAMETERS, ProcessModel
from cstr_jax.model.signals import LOAD

INTEGRATION = {"integrator": "exponential", "substeps": 1}  # exact, with a curve too
_DELAY_SAMPLES = 12  # each is a state of the MPC's model
_DISTURBANCE_DELAY_SAMPLES = 100  # each is only a stored value
_USUAL_STEPS, _MOST_STEPS = 400, 2000
_RESERVE = 0.05  # of an input's range, which the trial leaves free at each end where it can
_STEEPER = 1.05  # the ratio of gains that is worth a setpoint of its own
_HALVES = 0.5 ** np.arange(12)


class Extent(NamedTuple):
    """What the recordings cover. `u_min` and `u_max` have the disturbances last."""

    u_min: np.ndarray
    u_max: np.ndarray
    y_span: np.ndarray
    interval: float  # between readings


class Schedule(NamedTuple):
    """Each row of `values` holds from its sample in `starts` on."""

    starts: tuple[int, ...]
    values: np.ndarray

    def rows(self, steps: int) -> np.ndarray:
        return self.values[np.searchsorted(self.starts, np.arange(steps + 1), "right") - 1]


class Trial(NamedTuple):
    """The `setpoint` leaves rest, the `load` on the input starts, and the `disturbances` move."""

    sample_time: float
    steps: int
    setpoint: Schedule
    load: Schedule
    disturbances: Schedule

    def by_name(self, keys: Sequence[str]) -> dict[str, Schedule]:
        """The load and each disturbance, as `Scenario` names them."""
        starts, values = self.disturbances
        own = {name: Schedule(starts, values[:, k]) for k, name in enumerate(keys)}
        return {LOAD: self.load} | own


def plan_trial(
    model: ProcessModel,
    extent: Extent,
    setpoint: np.ndarray | None = None,
    load: np.ndarray | None = None,
    sample_time: float | None = None,
    steps: int | None = None,
) -> Trial:
    """Choose whatever is None."""
    response, settling, wanted = _time_scales(model, extent)
    # An integrator has no static gain, so take what it does in a few response times.
    sizes = _Sizes(model, extent, 4 * response)
    setpoints = sizes.setpoints() if setpoint is None else [setpoint]
    load = sizes.load(setpoints[-1]) if load is None else load
    moves = sizes.disturbances(setpoints[-1], load)

    if sample_time is None:
        sample_time = max(wanted, _round_interval(extent.interval))
    stages = len(setpoints) + 1 + bool(moves.any())
    if steps is None:
        steps = min(10 * stages * max(math.ceil(settling / sample_time / 10), 3), _MOST_STEPS)
    # Margins are judged where a setpoint is held, and with a curve rest is a point of its own.
    first = max(steps // 40, 1 if model.curve is None else 2)
    starts = [max(stage * steps // stages, first) for stage in range(stages)]
    at_rest = model.u_rest[model.inputs :]
    return Trial(
        sample_time,
        steps,
        Schedule((0, *starts[: len(setpoints)]), np.array([model.y_rest, *setpoints])),
        Schedule((0, starts[len(setpoints)]), np.array([0 * load, load])),
        Schedule((0, starts[-1]), np.array([at_rest, at_rest + moves])),
    )


class _Sizes:
    """Setpoints and loads that the recorded range of the inputs can follow."""

    def __init__(self, model: ProcessModel, extent: Extent, ramp_time: np.ndarray) -> None:
        self.model, self.y_span, self.ramp_time = model, extent.y_span, ramp_time
        self.part, inputs = controllable_part(model), model.inputs
        self.is_paired = len(self.part.inputs) == inputs
        self.rows = self.part.steered if self.is_paired else tuple(range(len(model.gain)))
        self.ends = np.array([extent.u_min, extent.u_max]) - model.u_rest
        self.low, self.high = self.ends[:, :inputs]
        self.span = self.high - self.low
        self.halfway = np.where(self.high >= -self.low, self.high, self.low) / 2

    def setpoints(self) -> list[np.ndarray]:
        """About halfway through the record. Before it, any place where a curve is steeper."""

        def excess(share: float) -> float:
            half = np.where(self.y_span > 0, self.y_span / 2, np.inf)
            return float(np.max(np.abs(self._change(share * self.halfway)) / half)) - 1

        share = 1 / max(1 + excess(1), 1)
        if self.model.curve is not None and share < 1:
            from scipy.optimize import brentq

            share = brentq(excess, 0, 1)
        move = share * self.halfway
        # Beside an integrator, the other outputs may need more than the move that changed them.
        shorter = (part * move for part in _HALVES[:4])
        move = next((each for each in shorter if self._can_hold(self._at(each))), move)
        steepest = self._steepest(move)
        known = max(self._steepness(move), self._steepness(0 * move))
        visits = [steepest] if self._steepness(steepest) > _STEEPER * known else []
        return [self._at(each) for each in (*visits, move)]

    def load(self, setpoint: np.ndarray) -> np.ndarray:
        """It pushes the way of the step, unless only the other way can be cancelled."""
        needed = statics.reaching_move(self.model, setpoint, self.ramp_time, self.span)
        size = np.clip(0.2 * np.abs(needed), 0.02 * self.span, 0.1 * self.span)
        is_still = np.abs(needed) <= 1e-6 * self.span
        load = np.where(is_still, -np.sign(self.halfway), np.sign(needed)) * size
        holding = self._holding(setpoint)
        return np.where(self._beyond(holding - load) > self._beyond(holding + load), -load, load)

    def disturbances(self, setpoint: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Each goes halfway to an end of its record, or less if the inputs could not cancel it."""
        inputs, moves = self.model.inputs, np.zeros(self.model.disturbances)
        start, reserve = self._holding(setpoint) - load, _RESERVE * self.span
        room = np.array([start - self.low, self.high - start])
        below, above = np.maximum(np.maximum(room - reserve, room / 2), 1e-6 * self.span)
        movable = [j for j in self.part.columns if j >= inputs]
        for count, j in enumerate(movable, 1):
            share = count / len(movable)  # of the inputs' room, so that each gets some
            for size in sorted(np.outer(_HALVES / 2, self.ends[:, j]).flat, key=abs, reverse=True):
                moves[j - inputs] = size
                used = self._holding(setpoint, moves) - load - start
                if np.all((-share * below <= used) & (used <= share * above)):
                    break
            else:
                moves[j - inputs] = 0.0
        return moves

    def _at(self, move: np.ndarray) -> np.ndarray:
        change = self._change(move)
        if self.rows != tuple(range(len(self.rows))):  # `design` steers the setpoints that move
            change = np.where(np.isin(range(change.size), self.rows), change, 0.0)
        return self.model.y_rest + change

    def _change(self, move: np.ndarray) -> np.ndarray:
        return statics.change_of_outputs(self.model, self._padded(move), self.ramp_time)

    def _holding(self, setpoint: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        loads = np.zeros(self.model.disturbances) if loads is None else loads
        return statics.holding_move(self.model, setpoint, loads, self.rows, self.span)

    def _beyond(self, move: np.ndarray) -> np.ndarray:
        """How far each input is outside its range, beyond rounding."""
        return np.maximum(np.maximum(self.low - move, move - self.high) - 1e-6 * self.span, 0.0)

    def _can_hold(self, setpoint: np.ndarray) -> bool:
        return not self._beyond(self._holding(setpoint)).any()

    def _steepness(self, move: np.ndarray) -> float:
        used = self.model.gain[:, : self.model.inputs] != 0
        slopes = statics.local_slopes(self.model, self._padded(move))
        rows = list(self.rows)
        return float(np.exp(np.log(slopes[rows][used[rows]]).mean()))

    def _steepest(self, move: np.ndarray) -> np.ndarray:
        """By moving one input at a time. An integrator's input rests where it must."""
        if self.model.curve is None or self.model.integrating[self.model.gain != 0].any():
            return move
        for j in [*range(move.size)] * 2:
            places = list(self.low[j] + self.span[j] * np.linspace(_RESERVE, 1 - _RESERVE, 19))
            for i in np.flatnonzero(self.model.gain[:, j]).tolist():
                knots = statics.moves_to_knots(self.model, i, j, self._padded(move))
                room = np.minimum(knots - self.low[j], self.high[j] - knots)
                places += list(knots[room > 1e-3 * self.span[j]])
            others = (np.where(np.arange(move.size) == j, place, move) for place in places)
            move = max([move, *others], key=self._steepness)
        return move

    def _padded(self, move: np.ndarray) -> np.ndarray:
        return np.pad(move, (0, self.model.disturbances))


def _time_scales(model: ProcessModel, extent: Extent) -> tuple[np.ndarray, float, float]:
    """Each path's response time, the time that the loops need to settle, and a sample time."""
    moved, rings = np.arange(model.gain.shape[1]) < model.inputs, model.damping > 0
    used, loads = (model.gain != 0) & moved, (model.gain != 0) & ~moved
    # Where the data leave the dead time open, the drawn ones are what the loop must cope with.
    doubt = np.linalg.norm(spread_of(model)["spread"][PARAMETERS.index("delay")], axis=-1)
    delay = np.maximum(model.delay, 2 * doubt)
    lags = np.where(rings, model.lag * np.maximum(2 * model.damping, 1), model.lag)
    lags = lags + model.second_lag
    fading = np.where(rings, model.lag / np.clip(model.damping, 0.1, 1), 0.0)
    slope = np.abs(model.gain) * (extent.u_max - extent.u_min)
    ramp = extent.y_span[:, None] / np.where(model.integrating & (slope > 0), slope, np.inf)
    unavoidable = delay + np.maximum(-model.zero, 0)
    response = np.maximum(np.maximum(unavoidable + lags, ramp / 4), extent.interval)
    settling = 8 * unavoidable + 3 * np.maximum(lags, fading)
    settling = float(np.where(model.integrating, 16 * response, settling)[used].max())

    # Holding the input adds half a sample of dead time, which must be small beside the plant's.
    hindrance = unavoidable + np.minimum(model.lag, model.second_lag) / 2
    fine = np.clip(hindrance / 3, response / 30, response / 10)
    fine = np.where(model.integrating, response / 8, fine)
    fine = np.where(rings, np.minimum(fine, model.lag / 3), fine)
    thrifty = min(2 * settling / _USUAL_STEPS, response[used].min() / 4)
    wanted = max(fine[used].min(), thrifty, delay[used].max() / _DELAY_SAMPLES)
    wanted = max(wanted, model.delay[loads].max(initial=0.0) / _DISTURBANCE_DELAY_SAMPLES)
    # The loops keep up with a disturbance that is much slower than they, so its start is enough.
    arrival = (model.delay + np.minimum(3 * lags, 2 * settling))[loads].max(initial=0.0)
    return response, max(settling, arrival), _nearest_round_number(wanted)


def _nearest_round_number(value: float) -> float:
    power = math.floor(math.log10(value))
    choices = (float(f"{digit}e{power}") for digit in (1, 2, 3, 5, 10))
    return min(choices, key=lambda choice: abs(math.log(choice / value)))


def _round_interval(interval: float) -> float:
    """The recording says nothing of what is faster than its own readings."""
    return float(f"{interval:.2g}")
