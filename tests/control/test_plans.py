"""The nonlinear MPC's plans, against a general optimiser on the same problem in NumPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.nonlinear_plants import GAINS, PROBLEMS
from benchmarks.planned_states import hard_samples, planned_samples


def future(problem, mpc, at, u):
    """The departures from the PI and the outputs, for each column of inputs in `u`."""
    (kp,), (ki,), (kaw,) = (getattr(mpc.controller, gain) for gain in ("kp", "ki", "kaw"))
    step, substeps = problem.sample_time, mpc.model.substeps
    h, x = step / substeps, at.estimate[:-1, None] + np.zeros(u.shape[1])
    integral, proposed, rows = at.integral, at.proposed, []
    for move in u:

        def rate(x, flow=move + at.estimate[-1]):
            return np.array(problem.f(np, x, [flow], problem.params))

        for _ in range(substeps):
            a = rate(x)
            b = rate(x + h / 2 * a)
            c = rate(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
        rows.append((move - proposed, x[problem.limited[0]]))
        error = at.setpoint - x[problem.measured[0]]
        integral = integral + step * (kaw * (move - proposed) + ki * error)
        proposed = problem.u0[0] + kp * error + integral
    return np.array(rows).swapaxes(0, 1)


def inputs_of(problem, mpc, at):
    """The departures depend only on the inputs so far, so each pass settles one more."""
    u = np.full((mpc.horizon, 1), at.u)
    for k in range(mpc.horizon):
        u[k] += at.v[k] - future(problem, mpc, at, u[: k + 1])[0, k]
    return u[:, 0]


def compared(problem, mpc, at):
    """Our cost and violation, and the least cost near our plan. Inputs are in spans."""
    low, high, z_max = (problem.limits[name] for name in ("u_min", "u_max", "z_max"))

    def figures(shares):
        v, z = future(problem, mpc, at, low + (high - low) * shares)
        cost = ((np.sqrt(2 * mpc.Gamma.item()) * v - at.free) ** 2).sum(axis=0) / 2
        return np.vstack([cost, z_max - z])

    def value(shares):
        return figures(shares[:, None])[:, 0]

    def slopes(shares):
        return figures(shares[:, None] + 1e-20j * np.eye(len(shares))).imag / 1e-20

    ours = (inputs_of(problem, mpc, at) - low) / (high - low)
    ends = np.array([(0, 1)] + [(mpc.reserve.item(), 1 - mpc.reserve.item())] * (mpc.horizon - 1))
    np.testing.assert_allclose(np.clip(ours, *ends.T), ours, atol=1e-9)
    found = minimize(
        lambda u: value(u)[0],
        np.clip(ours, *ends.T),
        method="SLSQP",
        jac=lambda u: slopes(u)[0],
        bounds=ends,
        constraints={"type": "ineq", "fun": lambda u: value(u)[1:], "jac": lambda u: slopes(u)[1:]},
        options={"ftol": 1e-9},
    )
    assert found.success, found.message
    return value(ours)[0], -value(ours)[1:].min(), found.fun


@pytest.mark.slow
def test_plans_for_the_unstable_reactor_cost_what_a_general_optimiser_finds(x64):
    problem = PROBLEMS["unstable_cstr"]()
    mpc = problem.mpc(problem.pi(*GAINS["unstable_cstr"]))
    samples = hard_samples(planned_samples(problem.scenario(), mpc, 1), 8)
    assert len(samples.v) == 8 and samples.ok.all()
    ours, violations, least = np.array(
        [compared(problem, mpc, samples.rows(i)) for i in range(8)]
    ).T
    assert least.max() > 0.01 and violations.max() < 0.01
    np.testing.assert_allclose(ours, least, rtol=0.01, atol=1e-6)
