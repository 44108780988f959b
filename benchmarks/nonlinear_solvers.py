"""acados and do-mpc on the nonlinear MPC of the paper's reactor, from our estimates.

Each gives a function that returns the first moves and the seconds that each took.
"""

import contextlib
import ctypes
import io
import os
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import cstr_jax as cj
from benchmarks.matched_nlp import input_ranges, runge_kutta
from benchmarks.nonlinear_plants import cold_start
from benchmarks.planned_states import Sample
from cstr_jax.control.nonlinear.prices import prices_of

Replay = Callable[[], tuple[np.ndarray, np.ndarray]]
_T, _FAR = 2, 1e3  # the temperature's place in the state, and kelvins that no run reaches
_PRICE = 50  # of a violation, relative to the departure that would remove it


class Reactor:
    """The state is cA, cB, T and the integral before the measurement. Flows are in spans.

    The PI acts on the estimate plus `noise`, which is 0 after the first sample.
    """

    def __init__(self, mpc: cj.MPC, volume: float) -> None:
        self.pi, self.volume, self.equations = mpc.controller, volume, cold_start()
        self.horizon, self.step = mpc.horizon, float(mpc.model.sample_time)
        self.setpoint, self.z_min = mpc.model.y.item(), mpc.z_min.item()
        self.span, prices = np.asarray(mpc.input_scale).item(), prices_of(mpc)
        self.low, self.high = (end / self.span for end in input_ranges(mpc))
        self.scale = prices.scale.item() * self.span
        # Our stiff slack prices give the same moves, and would double an interior point's time.
        self.linear = self.quadratic = _PRICE * self.scale / prices.reach.item() ** 0.5
        gains = (self.pi.kp, self.pi.ki, self.pi.u_bias)
        self.kp, self.ki, self.bias = (each.item() / self.span for each in gains)

    def rate(self, x: Any, u: Any, load: Any) -> Any:
        return ca.vertcat(*self.equations.f(ca, x, self.span * u + load, self.equations.params))

    def proposed(self, x: Any, noise: Any) -> Any:
        return self.bias + (self.kp + self.step * self.ki) * (self.setpoint - x[_T] - noise) + x[-1]

    def integrand(self, x: Any, u: Any, noise: Any) -> Any:
        tracking = self.pi.kaw.item() * (u - self.proposed(x, noise))
        return self.ki * (self.setpoint - x[_T] - noise) + tracking

    def advance(self, x: Any, u: Any, load: Any, noise: Any) -> Any:
        plant = runge_kutta(lambda x: self.rate(x, u, load), x[:-1], self.step, 1)
        return ca.vertcat(plant, x[-1] + self.step * self.integrand(x, u, noise))

    def given(self, at: Sample) -> tuple[np.ndarray, float, np.ndarray]:
        """The state, the load, and the noise at each sample of the horizon."""
        x, y = at.estimate[:-1] / self.volume, at.y.item()
        integral = at.integral.item() / self.span - self.step * self.ki * (self.setpoint - y)
        return np.append(x, integral), at.estimate[-1], (y - x[_T]) * np.eye(self.horizon)[0]


def find_acados() -> Any:
    """The module `acados_template` with its libraries loaded, or None."""
    if (spec := find_spec("acados_template")) is None:
        return None
    folder = Path(spec.origin).parent
    if (install := folder.with_name("install")).exists():  # as the wheel lays it out
        os.environ.setdefault("ACADOS_SOURCE_DIR", str(install))
        os.environ.setdefault("TERA_PATH", str(install / "bin" / "t_renderer"))
        os.environ.setdefault("ACADOS_PYTHON_INTERFACE_PATH", str(folder))
        for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
            ctypes.CDLL(str(install / "lib" / f"lib{name}.so"), ctypes.RTLD_GLOBAL)
    import acados_template

    return acados_template


def _slopes(function: Callable[[np.ndarray], float], size: int) -> np.ndarray:
    """Of an affine function, as one row."""
    return np.array([[function(unit) - function(np.zeros(size)) for unit in np.eye(size)]])


def _acados_problem(acados: Any, r: Reactor, integrator: str) -> Any:
    """ERK cannot hold the PI's error over a sample. There a second input carries the integrand."""
    ocp, held = acados.AcadosOcp(), integrator == "ERK"
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    x, u, p = ca.SX.sym("x", 4), ca.SX.sym("u", 1 + held), ca.SX.sym("p", 2)
    model.name, model.x, model.u, model.p = integrator.lower(), x, u, p
    if held:
        model.f_expl_expr = ca.vertcat(r.rate(x, u[0], p[0]), u[1])
        limits.C = _slopes(lambda x: r.integrand(x, 0, 0), 4)
        limits.D = _slopes(lambda u: r.integrand(np.zeros(4), u[0], 0) - u[1], 2)
        limits.lg = limits.ug = np.zeros(1)
    else:
        model.disc_dyn_expr = r.advance(x, u, p[0], p[1])
    ocp.dims.N, ocp.parameter_values = r.horizon, np.zeros(2)
    cost.Vx, cost.Vu = (
        -r.scale * _slopes(lambda x: r.proposed(x, 0), 4),
        r.scale * np.eye(1, 1 + held),
    )
    cost.W, cost.yref = np.eye(1) / r.step, np.zeros(1)  # acados multiplies by the step
    limits.x0, limits.idxbu, limits.lbu, limits.ubu = (
        np.zeros(4),
        np.array([0]),
        r.low[1],
        r.high[1],
    )
    for end, share in (("", 1 / r.step), ("_e", 1.0)):
        ends = {"idxbx": _T, "idxsbx": 0, "lbx": r.z_min, "ubx": r.z_min + _FAR}
        prices = dict.fromkeys(("zl", "zu"), r.linear) | dict.fromkeys(
            ("Zl", "Zu"), 2 * r.quadratic
        )
        for name, value in ends.items():
            setattr(limits, name + end, np.array([value]))
        for name, value in prices.items():
            setattr(cost, name + end, np.array([share * value]))
    options.tf, options.nlp_solver_type = r.horizon * r.step, "SQP_RTI"
    # The fastest of the QP solvers that the wheel has.
    options.integrator_type, options.qp_solver = integrator, "FULL_CONDENSING_HPIPM"
    options.sim_method_num_stages, options.sim_method_num_steps = 4, 1
    return ocp


def acados_rti(acados: Any, r: Reactor, samples: Sample, integrator: str, folder: Path) -> Replay:
    """One iteration from the last sample's solution, by acados's own clock."""
    ocp, origin = _acados_problem(acados, r, integrator), np.zeros(4)
    ocp.code_export_directory = str(folder / integrator)
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        solver = acados.AcadosOcpSolver(ocp, f"{integrator}.json", verbose=False)
    solver.constraints_set(0, "lbu", r.low[0])
    solver.constraints_set(0, "ubu", r.high[0])

    def solve(at: Sample) -> tuple[float, float]:
        x, load, noises = r.given(at)
        solver.set(0, "lbx", x)
        solver.set(0, "ubx", x)
        for k, noise in enumerate(noises):
            solver.set(k, "p", np.array([load, noise]))
            solver.set(k, "yref", at.free[k] + r.scale * r.proposed(origin, noise))
            for side in ("lg", "ug") * (integrator == "ERK"):
                solver.constraints_set(k, side, np.array([-r.integrand(origin, 0, noise)]))
        if status := solver.solve():
            raise SystemExit(f"acados failed with status {status}")
        return r.span * solver.get(0, "u")[0], np.asarray(solver.get_stats("time_tot")).item()

    def run() -> tuple[np.ndarray, np.ndarray]:
        for k in range(r.horizon + 1):
            solver.set(k, "x", r.given(samples.rows(0))[0])
        for k in range(r.horizon):
            solver.set(k, "u", r.bias * np.eye(ocp.dims.nu)[0])
        moves, seconds = np.array([solve(samples.rows(i)) for i in range(len(samples.u))]).T
        return moves[:, None], seconds

    return run


def do_mpc_ipopt(r: Reactor, samples: Sample) -> Replay:
    """The time of `make_step`. As an input, the slack takes both of its prices."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")  # about features not used here
    import do_mpc

    model, names = do_mpc.model.Model("discrete"), ("load", "noise", "free", "low", "high")
    x = model.set_variable("_x", "x", (4, 1))
    u, _ = (model.set_variable("_u", name) for name in ("u", "slack"))
    load, noise, *_ = (model.set_variable("_tvp", name) for name in names)
    model.set_rhs("x", r.advance(x, u, load, noise))
    model.setup()  # which replaces the symbols
    x, u, slack = model.x["x"], model.u["u"], model.u["slack"]
    load, noise, free, low, high = (model.tvp[name] for name in names)
    controller = do_mpc.controller.MPC(model)
    controller.set_param(n_horizon=r.horizon, t_step=r.step, store_full_solution=False)
    controller.settings.supress_ipopt_output()
    departure = r.scale * (u - r.proposed(x, noise)) - free
    controller.set_objective(0 * x[0], departure**2 / 2 + (r.linear + r.quadratic * slack) * slack)
    controller.set_rterm(u=0, slack=0)
    controller.bounds["lower", "_u", "slack"] = 0
    short = r.z_min - r.advance(x, u, load, noise)[_T]
    controller.set_nl_cons("limits", ca.vertcat(short - slack, low - u, u - high), 0)
    told = controller.get_tvp_template()
    controller.set_tvp_fun(lambda _: told)
    controller.setup()
    controller.x0, controller.u0 = r.given(samples.rows(0))[0], np.array([r.bias, 0])
    controller.set_initial_guess()

    def solve(at: Sample) -> tuple[float, float]:
        x, load, noises = r.given(at)
        for k, noise in enumerate(noises):
            told["_tvp", k] = np.hstack([load, noise, at.free[k], r.low[k], r.high[k]])
        started = time.perf_counter()
        return r.span * controller.make_step(x)[0].item(), time.perf_counter() - started

    def run() -> tuple[np.ndarray, np.ndarray]:
        moves, seconds = np.array([solve(samples.rows(i)) for i in range(len(samples.u))]).T
        return moves[:, None], seconds

    return run
