"""Other solvers on the same MPC. Each gives a function from rows of states to first moves."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import qpax

from benchmarks.condensed import CondensedMPC, feedback_form

Solver = Callable[[], np.ndarray]


def warm_daqp(mpc: Any, states: np.ndarray) -> Solver:
    """Only the update and the solve are in the loop: the bounds are worked out beforehand."""
    problem = CondensedMPC(mpc)
    model, bounds = problem.warm_model(), [problem.bounds(state) for state in states]

    def solve() -> np.ndarray:
        solutions = []
        for upper, lower in bounds:
            model.update(bupper=upper, blower=lower)
            solutions.append(model.solve()[0])
        return problem.move(states, np.array(solutions))

    return solve


def batched_qpax(mpc: Any, states: np.ndarray) -> Solver:
    """qpax alone, under `vmap` and in float64, on DAQP's well-scaled form."""
    problem = CondensedMPC(mpc)
    size, bounds = len(problem.linear), np.array([problem.bounds(state) for state in states])
    rows = np.vstack([np.eye(size), problem.rows])
    rows, room = np.vstack([rows, -rows]), np.hstack([bounds[:, 0], -bounds[:, 1]])
    limited, lengths = room[0] < 1e20, np.linalg.norm(rows, axis=1)
    rows, room = (rows / lengths[:, None])[limited], (room / lengths)[:, limited]
    data = (np.eye(size), problem.linear, np.zeros((0, size)), np.zeros(0), rows)
    program = jax.jit(jax.vmap(lambda h: qpax.solve_qp(*data, h, backend="e", solver_tol=1e-6)[0]))

    def solve() -> np.ndarray:
        with jax.enable_x64():
            return problem.move(states, np.asarray(program(room)))

    return solve


def do_mpc_ipopt(mpc: Any, states: np.ndarray) -> Solver:
    """For one input and a lower output limit. As an input, the slack takes both weights."""
    warnings.filterwarnings("ignore", module="do_mpc|casadi")  # about features not used here
    import do_mpc

    A, B, K, Cz = feedback_form(mpc)
    law, unit = mpc.controller, 1e-3  # IPOPT sees the input in mL/s
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x", (len(A), 1))
    u, slack = (model.set_variable("_u", name) for name in ("u", "slack"))
    model.set_rhs("x", A @ x + B @ (unit * u))
    model.setup()
    controller = do_mpc.controller.MPC(model)
    controller.set_param(n_horizon=mpc.horizon, t_step=1, store_full_solution=False)
    controller.settings.supress_ipopt_output()
    penalty = float(mpc.slack_quadratic) * slack**2 + float(mpc.slack_linear) * slack
    controller.set_objective(0 * x[0], mpc.Gamma.item() * (unit * u + K @ x) ** 2 + penalty)
    controller.set_rterm(u=0, slack=0)
    for side, limit in (("lower", law.u_min), ("upper", law.u_max)):
        controller.bounds[side, "_u", "u"] = (limit - mpc.model.u).item() / unit
    controller.bounds["lower", "_u", "slack"] = 0
    following = Cz @ (A @ x + B @ (unit * u))
    controller.set_nl_cons("limit", -following - slack, (mpc.model.z - mpc.z_min).item())
    controller.setup()
    controller.set_initial_guess()
    return lambda: mpc.model.u + unit * np.array([controller.make_step(x)[0] for x in states])
