"""The time of `step` called from Python, in a closed loop that meets its limits now and then.

The loops use only names that release c526193 has, so this file can time that tree too.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cstr_jax as cj

_HOLD = 50  # samples for each setpoint


class Timing(NamedTuple):
    seconds: float  # for a step by the clock, with its move read back: the median of the rounds
    constrained: float  # the share of moves that are on a limit, or not the PI's own
    moves: list[list[float]]


class Loop(NamedTuple):
    """`controller` on `model`, which is asked to go to each of `setpoints` in turn."""

    model: cj.LinearModel
    controller: cj.PI | cj.MPC
    setpoints: np.ndarray


def hand_steps(tree: Path, samples: int = 400, rounds: int = 7) -> dict[str, Timing]:
    """Each loop's timing with the package in the folder `tree`, from a process of its own."""
    command = [sys.executable, "-P", __file__, str(samples), str(rounds)]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(tree)})
    return {name: Timing(*timing) for name, timing in json.loads(output).items()}


def _reactor() -> Loop:
    from cstr_jax.paper import setup

    mpc = setup.mpc(setup.pi(**setup.PUBLISHED_GAINS["Φ2"]))
    return Loop(mpc.model, mpc, mpc.model.y + np.array([[0], [-3], [0], [3]]))


def _tanks() -> Loop:
    from benchmarks.problems import tanks

    mpc = tanks()[1]
    steps = np.array([[0, 0, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0], [-1, -1, 0, 0]])
    return Loop(mpc.model, mpc, mpc.model.y + steps)


def _heater() -> Loop:
    """Fitted to a step test of two lags with dead time, so its MPC has a Kalman filter."""
    t = np.arange(600.0)
    late = np.maximum(t - 70, 0)
    y = 21 + 30 * (1 - (140 * np.exp(-late / 140) - 20 * np.exp(-late / 20)) / 120)
    y += np.random.default_rng(0).normal(0, 0.1, t.size)
    plant = cj.identify(cj.Recording(t, 50.0 * (t >= 60), y)).plant
    rest = cj.steady_state(plant, u=30.0)
    model = cj.linearize(plant, rest.x, rest.u, 5)
    mpc = cj.matched_mpc(model, cj.PI(6, 0.06, 0.05, rest.u, 0, 100), z_max=model.z + 10.2)
    return Loop(model, mpc, model.y + np.array([[0], [10], [0], [-5]]))


def _run(loop: Loop, samples: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The seconds for a step, the moves, and those that the PI would make without its limits."""
    model, controller, setpoints = loop
    A, B, C = (np.asarray(matrix) for matrix in (model.A, model.B, model.C))
    pi = controller.controller if isinstance(controller, cj.MPC) else controller
    noise = np.random.default_rng(0).multivariate_normal(
        0 * model.y, model.measurement_cov, samples
    )
    state = controller.init(model.y, model.y, model.sample_time, model.u)
    x, integral, seconds, moves, proposals = np.zeros(len(A)), 0 * model.u, 0.0, [], []
    for k in range(samples):
        y, setpoint = model.y + C @ x + noise[k], setpoints[k // _HOLD % len(setpoints)]
        started = time.perf_counter()
        move = controller.step(state, y, setpoint)
        u, state = np.asarray(move.u), move.state
        seconds += time.perf_counter() - started
        if not move.ok:
            raise SystemExit(f"step {k} failed")
        x = A @ x + B @ (u - model.u)
        integral = integral + model.sample_time * np.dot(pi.ki, setpoint - y)
        proposals.append(model.u + np.dot(pi.kp, setpoint - y) + integral)
        integral = integral + model.sample_time * pi.kaw * (u - proposals[-1])
        moves.append(u)
    return seconds / samples, np.array(moves), np.array(proposals)


def _timing(loop: Loop, samples: int, rounds: int) -> Timing:
    _, moves, proposals = _run(loop, samples)  # this one compiles
    seconds = np.median([_run(loop, samples)[0] for _ in range(rounds)])
    constrained = (np.abs(moves - proposals) > 1e-3 * np.ptp(moves, axis=0)).any(axis=1)
    return Timing(float(seconds), float(constrained.mean()), moves.tolist())


def _loops() -> dict[str, Loop]:
    heater = _heater()
    pi = heater._replace(controller=heater.controller.controller)
    return {"reactor": _reactor(), "tanks": _tanks(), "fitted": heater, "fitted, PI": pi}


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).resolve().parent.parent))  # after the tree that is timed
    counts = [int(count) for count in sys.argv[1:]]
    print(json.dumps({name: _timing(loop, *counts) for name, loop in _loops().items()}))
