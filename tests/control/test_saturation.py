import daqp
import jax
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.condensed import CondensedMPC, feedback_form
from cstr_jax.control.fixed import simplest
from tests.support import COST, PI, central_difference, compilations, lag, lag_mpc

PLANT = cj.plants.gain_lag_delay([[2, -1.4], [1.2, 2]], [[8, 10], [6, 7]], 1, measurement_cov=1e-4)
SATURATING = cj.Scenario(PLANT, PLANT.x_nominal, [1.6, 0.4], 1, 40, 2)
TWO_LOOPS = cj.PI([1.0, 0.8], [0.2, 0.15], 0.3, u_min=-0.7, u_max=0.7, rate_max=0.25)


def two_loop_mpc(**options):
    model = cj.linearize(PLANT, PLANT.x_nominal, PLANT.u_nominal, 1)
    return cj.matched_mpc(model, TWO_LOOPS, 8, **{"Gamma": [[1.0, 0.3], [0.3, 2.0]]} | options)


@pytest.mark.parametrize("z_max", [50.0, pytest.param(None, marks=pytest.mark.slow)])
def test_it_is_the_clipped_pi_where_that_keeps_the_output_limits(z_max):
    pi = cj.simulate(SATURATING, TWO_LOOPS, 0)
    assert (pi.u[:, 0] == 0.7).mean() > 0.3 and np.isclose(np.diff(pi.u[:, 0]), 0.25).any()
    run = cj.simulate(SATURATING, two_loop_mpc(z_max=z_max, saturation="follow"), 0)
    assert run.ok
    np.testing.assert_allclose(run.u, pi.u, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_by_default_it_anticipates_and_can_change_its_mind_while_running():
    mpc, y, setpoint = two_loop_mpc(z_max=50.0), np.zeros(2), np.array([1.6, 0.1])
    state = mpc.init(y, setpoint, 1.0)
    pi = TWO_LOOPS.step(TWO_LOOPS.init(y, setpoint, 1.0), y, setpoint).u
    assert np.abs(mpc.step(state, y, setpoint).u - pi).max() > 1e-3
    np.testing.assert_array_equal(mpc.replace(saturation="follow").step(state, y, setpoint).u, pi)


def by_daqp(mpc, state, previous):
    """The first move, and whether it is the clipped PI's. That PI's future is plain NumPy."""
    (A, B, K, Cz), law, oracle = feedback_form(mpc), mpc.controller, CondensedMPC(mpc)
    x, u, clipping, excess = state, previous, [], []
    for _ in range(mpc.horizon):
        u = np.clip(np.clip(-K @ x, u - law.rate_max, u + law.rate_max), law.u_min, law.u_max)
        clipping.append(u + K @ x)
        x = A @ x + B @ u
        excess.append(Cz @ x - np.clip(Cz @ x, mpc.z_min, mpc.z_max))
    lasting = np.clip(0, np.min(clipping, axis=0), np.max(clipping, axis=0))
    plan, passing = (
        np.linalg.solve(oracle.unscale, np.transpose(v)).T.ravel()
        for v in (clipping, clipping - lasting)
    )
    steps = (np.linalg.matrix_power(A - B @ K, k) for k in range(mpc.horizon))
    reach = np.linalg.norm(np.hstack([Cz @ step @ B @ oracle.unscale for step in steps]), axis=1)
    plan -= min(np.sum((excess / reach) ** 2) / (passing @ passing + 1e-300), 1) * passing
    linear = oracle.linear - np.pad(plan, (0, len(oracle.linear) - plan.size))
    bounds = oracle.bounds(state, previous)
    solution, _, flag, _ = daqp.solve(
        np.eye(len(linear)), linear, oracle.rows, *bounds, primal_tol=1e-10
    )
    assert flag > 0
    return oracle.move(state, solution), not np.any(excess)


@pytest.mark.parametrize("solver", ["active_set", pytest.param("qpax", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_elsewhere_it_departs_from_the_clipped_pi_as_little_as_it_can(solver, x64):
    model = cj.LinearModel([[0.9, 0.05], [0, 0.85]], [[0.2, -0.1], [0.1, 0.25]], np.eye(2), 1.0)
    both = np.ones(2)
    law = TWO_LOOPS.replace(u_min=-0.7 * both, u_max=0.7 * both)
    limits = (-0.8 * both, 0.6 * both, 1e3, 10.0)
    options = {"Gamma": [[1, 0.3], [0.3, 2]], "saturation": "follow", "solver": solver}
    mpc = cj.matched_mpc(model, law, 6, *limits, **options)
    rng = np.random.default_rng(0)
    states, before = rng.normal(0, 0.5, (200, 4)), rng.uniform(-0.7, 0.7, (200, 2))

    def move(state, previous):
        start = mpc.init(state[:2], 0.0, 1.0, previous)
        start = start._replace(law=start.law._replace(memory=state[2:]))
        return mpc.step(start, state[:2], 0.0)[::2]

    moves, ok = jax.jit(jax.vmap(move))(states, before)
    wanted, follows = zip(*map(by_daqp, [mpc] * 200, states, before), strict=True)
    assert ok.all() and 0.1 < np.mean(follows) < 0.9
    np.testing.assert_allclose(moves, wanted, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_with_a_setpoint_beyond_a_limit_the_output_rests_on_the_limit():
    plant, rng = cj.plants.gain_lag_delay(2, 10, 2, measurement_cov=4e-4), np.random.default_rng(0)
    scenario, model = (
        cj.Scenario(plant, plant.x_nominal, 1, 1, 600, 2),
        cj.linearize(plant, 0, 0, 1),
    )
    for _ in range(40):
        kp, ki, u_max, z_max = rng.uniform([0.3, 0.04, 0.52, 0.05], [1.2, 0.15, 2, 0.97])
        kaw, rate = 10 ** rng.uniform([-1.7, -2.2], [0, -0.3])
        pi = cj.PI(kp, ki, kaw, u_min=0, u_max=u_max, rate_max=rate)
        mpc = cj.matched_mpc(model, pi, z_max=z_max, saturation="follow", Gamma=1.0)
        assert cj.simulate(scenario, mpc, cj.Noise()).z[-1, 0] == pytest.approx(z_max, rel=5e-3)


@pytest.mark.slow
def test_the_gradient_passes_through_the_clipping_and_the_solver(x64):
    law = PI.replace(ki=0.8, kaw=0.1, u_max=0.8)
    mpc = lag_mpc(law, saturation="follow", Gamma=1.0)
    runs = [cj.simulate(lag(), each, 0) for each in (law, mpc)]
    assert (runs[1].u == 0.8).any() and np.abs(runs[0].u - runs[1].u).max() > 0.1

    @jax.jit
    def cost(values):
        changes = dict(zip(("kp", "u_max", "z_max"), values, strict=True))
        return COST(cj.simulate(lag(), mpc.replace(**changes), 0))

    at = np.array([1.0, 0.8, 1.05])
    wanted = [central_difference(lambda h, e=e: cost(at + h * e), 0.0, 1e-6) for e in np.eye(3)]
    np.testing.assert_allclose(jax.grad(cost)(at), wanted, rtol=1e-4)


def test_an_unknown_way_to_saturate_is_refused():
    with pytest.raises(ValueError, match="saturation.*anticipate.*follow"):
        lag_mpc(saturation="clip", Gamma=1.0)


def test_without_output_limits_it_is_simulated_as_its_law():
    mpc = lag_mpc(PI.replace(u_max=0.6), z_max=None, saturation="follow")
    alone = cj.monte_carlo(lag(), mpc.controller, COST, 0, 4, progress=False)
    with compilations() as compiled:
        following = cj.monte_carlo(lag(), mpc, COST, 0, 4, progress=False)
    assert not compiled and following.mean == alone.mean
    for other in (mpc.replace(z_max=0.9), mpc.replace(saturation="anticipate")):
        assert simplest(other) is other
    state, own = (each.init(0.0, 1.0, 0.5) for each in (mpc, mpc.controller))
    for y in (0.0, 0.3, np.nan, 1.4, 9.9e37, 0.9):
        (u, state, ok), (wanted, own, good) = mpc.step(state, y, 1), mpc.controller.step(own, y, 1)
        assert ok == good and abs(u - wanted) < 1e-6
