"""The nonlinear MPC's problem, written again in CasADi and solved by IPOPT.

For a PI with a loop for each input, and a plant with neither dead time nor spare sensors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import cstr_jax as cj
from benchmarks.nonlinear_plants import Problem
from benchmarks.planned_states import Sample
from cstr_jax.control.nonlinear.prices import Prices, prices_of

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 150, "bound_relax_factor": 0}


class Verdict(NamedTuple):
    total: float
    departures: float
    violation: float  # the worst, in the output's units


def runge_kutta(rate: Callable[[Any], Any], x: Any, time: float, substeps: int) -> Any:
    h = time / substeps
    for _ in range(substeps):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


def input_ranges(mpc: cj.MPC) -> tuple[np.ndarray, np.ndarray]:
    """(horizon, nu) each, with the reserve after the first move."""
    pi, kept = mpc.controller, np.zeros((mpc.horizon, len(mpc.model.u)))
    kept[1:] = mpc.reserve * (pi.u_max - pi.u_min)
    return pi.u_min + kept, pi.u_max - kept


class MatchedNLP:
    """By multiple shooting. A node is the plant's state, the integral and the PI's proposal."""

    def __init__(self, problem: Problem, mpc: cj.MPC) -> None:
        self.problem, self.prices = problem, Prices(*map(np.asarray, prices_of(mpc)))
        self.scale, (self.low, self.high) = self.prices.scale, input_ranges(mpc)
        self.z_min, self.z_max = (
            np.zeros(len(problem.limited)) + (default if limit is None else limit)
            for limit, default in ((mpc.z_min, -np.inf), (mpc.z_max, np.inf))
        )
        self.states, self.inputs = len(problem.x0), len(problem.u0)
        self.advance = self._one_sample(mpc.controller, mpc.model.substeps)
        self.span = mpc.input_scale + np.zeros(self.inputs)
        self._build(mpc.horizon, self.span)

    def _one_sample(self, pi: cj.PI, substeps: int) -> ca.Function:
        p, step = self.problem, self.problem.sample_time
        x = ca.SX.sym("x", self.states)
        integral, proposed, u, load, setpoint = (ca.SX.sym(n, self.inputs) for n in "ipuds")
        new = runge_kutta(lambda x: ca.vertcat(*p.f(ca, x, u + load, p.params)), x, step, substeps)
        error = setpoint - new[p.measured]
        memory = integral + step * (ca.DM(pi.kaw) * (u - proposed) + ca.DM(pi.ki) * error)
        following = ca.vertcat(new, memory, ca.DM(pi.u_bias) + ca.DM(pi.kp) * error + memory)
        arguments = [ca.vertcat(x, integral, proposed), u, ca.vertcat(load, setpoint)]
        return ca.Function("advance", arguments, [following])

    def _build(self, horizon: int, span: np.ndarray) -> None:
        # IPOPT sees inputs in spans, and slacks in units that cost about as much as departures.
        sizes = np.concatenate([np.maximum(np.abs(self.problem.x0), 1), span, span])
        reach = np.sqrt(self.prices.reach)
        linear, quadratic = self.prices.linear, self.prices.quadratic
        self.units = [sizes, span, reach]
        variables = [ca.MX.sym("w", len(unit), horizon) for unit in self.units]
        nodes, u, slack = (ca.diag(k) @ w for k, w in zip(self.units, variables, strict=True))
        first, held = ca.MX.sym("first", len(sizes)), ca.MX.sym("held", 2 * self.inputs)
        free, before = ca.MX.sym("free", u.shape), ca.horzcat(first, nodes[:, :-1])
        gaps = ca.diag(1 / sizes) @ (self.advance.map(horizon)(before, u, held) - nodes)
        cost = ca.sumsqr(self.scale @ (u - before[-self.inputs :, :]) - free) / 2
        cost += ca.sum2(ca.DM(linear).T @ slack + ca.DM(quadratic).T @ slack**2)
        z = nodes[self.problem.limited, :]
        nlp = {
            "x": ca.veccat(*variables),
            "p": ca.veccat(first, held, free),
            "f": cost,
            "g": ca.veccat(gaps, z + slack, z - slack),
        }
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        # Scaling by the slacks' stiff prices would hide the departures from the tolerance.
        options = _OPTIONS | {"nlp_scaling_method": "none"}
        self.solver = ca.nlpsol("nlp", "ipopt", nlp, {"ipopt": options, **quiet})
        closed, far = np.zeros(gaps.numel()), np.full(z.numel(), np.inf)
        anywhere = np.full((horizon, len(sizes)), np.inf)
        self.bounds = {
            "lbx": self._packed(-anywhere, self.low, np.zeros((horizon, len(reach)))),
            "ubx": self._packed(anywhere, self.high, far.reshape(horizon, -1)),
            "lbg": np.concatenate([closed, np.tile(self.z_min, horizon), -far]),
            "ubg": np.concatenate([closed, far, np.tile(self.z_max, horizon)]),
        }

    def _packed(self, *parts: np.ndarray) -> np.ndarray:
        return np.concatenate([(a / k).ravel() for a, k in zip(parts, self.units, strict=True)])

    def _given(self, at: Sample) -> tuple[np.ndarray, np.ndarray]:
        x, load = np.split(at.estimate, [self.states])
        return np.concatenate([x, at.integral, at.proposed]), np.concatenate([load, at.setpoint])

    def _future(self, at: Sample, v: np.ndarray) -> tuple[np.ndarray, ...]:
        """The nodes, inputs, violations and departures once the inputs keep their limits."""
        (node, held), rows = self._given(at), []
        for departure, low, high in zip(v, self.low, self.high, strict=True):
            proposed = node[-self.inputs :]
            u = np.clip(proposed + departure, low, high)
            node = self.advance(node, u, held).full().ravel()
            z = node[self.problem.limited]
            rows.append((node, u, np.abs(z - np.clip(z, self.z_min, self.z_max)), u - proposed))
        return tuple(map(np.array, zip(*rows, strict=True)))

    def judged(self, at: Sample, v: np.ndarray) -> Verdict:
        *_, excess, v = self._future(at, v)
        departures = ((v @ self.scale.T - at.free) ** 2).sum() / 2
        penalty = (excess * (self.prices.linear + self.prices.quadratic * excess)).sum()
        figures = np.array([departures + penalty, departures, excess.max()])
        return Verdict(*np.nan_to_num(figures, nan=np.inf, posinf=np.inf))

    def solved(self, at: Sample, start: np.ndarray) -> np.ndarray | None:
        """The departures at a local optimum, or None if IPOPT finds none from this start."""
        guess = self._packed(*self._future(at, start)[:3])
        if not np.isfinite(guess).all():
            return None
        first, held = self._given(at)
        p = np.concatenate([first, held, at.free.ravel()])
        found = self.solver(x0=guess, p=p, **self.bounds)["x"].full().ravel()
        if not self.solver.stats()["success"]:
            return None
        nodes, u, _ = np.split(found, np.cumsum([len(start) * len(k) for k in self.units[:2]]))
        nodes = np.vstack([first, nodes.reshape(len(start), -1) * self.units[0]])
        return u.reshape(start.shape) * self.units[1] - nodes[:-1, -self.inputs :]

    def own_starts(self) -> list[np.ndarray]:
        """The PI's own future, and the inputs held at either limit."""
        return [np.full(self.low.shape, departure) for departure in (0.0, -np.inf, np.inf)]
