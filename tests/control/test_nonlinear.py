"""The MPC that predicts with the plant's equations, against the linear MPC and the mathematics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import cstr_jax as cj
from benchmarks.nonlinear_plants import GAINS, PROBLEMS
from tests.support import central_difference, compilations

slow = pytest.mark.slow


def tank_drift(t, x, u, p):
    return jnp.stack([x[1] - p["k"] * jnp.sqrt(x[0]), u[0] - x[1]])


TANK = cj.Plant(tank_drift, measurement=lambda t, x, p: x[:1], params={"k": 1.0})
FILLING = cj.Scenario(TANK, [1.0, 1.0], 2.0, 0.5, 30, 20, u0=1.0)
PI = cj.PI(1.0, 1.0, 1.0, 1.0, 0.0, 2.2)


def tank_mpc(plant=TANK, pi=PI, **options):
    given = {"horizon": 8, "z_max": 2.1, "substeps": 2, "sample_time": 0.5, "x0": FILLING.x0}
    given["reserve"] = 0.1
    return cj.matched_mpc(plant, pi, **given | options)


def test_it_keeps_the_limit_and_is_the_pi_until_that_is_in_reach():
    mpc = tank_mpc()
    alone, run = (cj.simulate(FILLING, each, cj.Noise()) for each in (PI, mpc))
    assert isinstance(mpc, cj.MPC) and run.ok
    assert alone.z.max() > 2.3 and run.z.max() == pytest.approx(2.1, abs=0.01)
    np.testing.assert_allclose(
        cj.simulate(FILLING, mpc.replace(z_max=2.6), cj.Noise()).u, alone.u, atol=1e-5
    )


def test_a_sample_is_integrated_to_fourth_order_and_through_the_dead_time(x64):
    def exact(pieces):
        x = [1.0, 0.2]
        for u, length in pieces:
            rate = lambda t, x, u=u: [x[1] - np.sqrt(x[0]), u - x[1]]  # noqa: E731
            x = solve_ivp(rate, (0, length), x, rtol=1e-12, atol=1e-12).y[:, -1]
        return x

    def error(substeps):
        model = tank_mpc(TANK.replace(dead_time=0.75), substeps=substeps).model
        drive = model.drive(jnp.array([[9.0], [2.0], [0.5]]), jnp.zeros(1))
        found = model.advance(0.0, jnp.array([1.0, 0.2]), drive)
        return np.abs(found - exact([(0.5, 0.25), (2.0, 0.25)])).max()

    assert error(4) < 1e-5 and error(2) / error(4) == pytest.approx(16, rel=0.3)


def test_mistakes_are_named():
    model = cj.linearize(TANK, FILLING.x0, 1.0, 0.5)
    mistakes = {
        "needs sample_time=": lambda: cj.matched_mpc(TANK, PI, x0=FILLING.x0),
        "needs x0=": lambda: cj.matched_mpc(TANK, PI, sample_time=1),
        "must be a PI or a PID": lambda: tank_mpc(pi=[[1.0, 1.0]]),
        "below 0.5": lambda: tank_mpc(reserve=0.5),
        "not finite at x0": lambda: tank_mpc(x0=[-1.0, 0.0]),
        "reserve is for an MPC that predicts": lambda: cj.matched_mpc(model, PI, reserve=0.1),
        "no Q, R, S and P": lambda: tank_mpc().matched_cost(),
        "its own init": lambda: tank_mpc().step(PI.init(1.0, 1.0, 0.5), 1.0, 1.0),
        "sample time 0.5": lambda: tank_mpc().init(1.0, 1.0, 1.0),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()


@slow
@pytest.mark.parametrize("saturation", ["follow", "anticipate"])
@pytest.mark.parametrize("seed", range(3))
def test_on_a_linear_plant_it_makes_the_linear_moves(x64, seed, saturation):
    rng = np.random.default_rng(seed)
    gain = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
    plant = cj.plants.gain_lag_delay(
        gain,
        rng.uniform(3, 8, (2, 2)),
        rng.choice([0, 0.5, 1, 2.25], (2, 2)),
        disturbances={"feed": {"gain": [0.5, -0.3], "lag": [4, 6], "delay": [1.5, 0]}},
    )
    late = np.arange(41) > 20
    scenario = cj.Scenario(
        plant,
        plant.x_nominal,
        np.outer(np.arange(41) > 3, [1.0, 0.6]),
        1,
        40,
        4,
        u0=[0.0, 0.0],
        disturbance={"feed": 0.8 * late},
        integrator="exponential",
    )
    limits = {"u_min": -1, "u_max": 1.5, "rate_max": 0.7}
    pi = cj.PID([0.9, 0.8], [0.3, 0.25], 0.2, filter_time=0.5, kaw=0.5, **limits)
    options = {"z_max": [1.03, 0.65], "Gamma": [[1, 0.2], [0.2, 2]], "saturation": saturation}
    options |= {"horizon": 10, "preview": ["setpoint", "feed"][:seed]}
    model = cj.linearize(plant, plant.x_nominal, plant.u_nominal, 1, measured=["feed"])
    own = {"sample_time": 1, "reserve": 0, "substeps": 8, "measured": ["feed"]}
    alone, linear, nonlinear = (
        cj.simulate(scenario, each, cj.Noise())
        for each in (
            pi,
            cj.matched_mpc(model, pi, **options),
            cj.matched_mpc(plant, pi, **options, **own),
        )
    )
    assert nonlinear.ok and np.abs(linear.u - alone.u).max() > 0.05
    np.testing.assert_allclose(nonlinear.u, linear.u, atol=1e-5)


@slow
@pytest.mark.parametrize("saturation", ["follow", "anticipate"])
def test_the_gradient_is_that_of_finite_differences_in_both_modes(x64, saturation):
    mpc, cost = tank_mpc(saturation=saturation), cj.TrackingCost(1.0, 0.5)

    def places(m):
        law = m.controller
        return law.kp, law.ki, law.u_max, m.z_max, m.model.equations.plant.params["k"]

    @jax.jit
    def total(numbers):
        return cost(cj.simulate(FILLING, eqx.tree_at(places, mpc, tuple(numbers)), cj.Noise()))

    start = np.array(places(mpc))
    differences = [
        central_difference(lambda s, way=way: total(start + s * way), 0.0, 1e-4)
        for way in np.eye(start.size)
    ]
    assert np.abs(differences).min() > 1e-3
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(jax.jit(mode(total))(start), differences, rtol=5e-3)


@slow
def test_both_tuners_take_it_and_it_runs_in_kernels():
    noisy = FILLING.replace(plant=TANK.replace(measurement_cov=1e-4))
    mpc, cost = tank_mpc(noisy.plant), cj.TrackingCost(1.0, 0.5)
    assert set(cj.execution_path(noisy, mpc).values()) == {"kernel"}
    grid = {"kp": np.linspace(-0.6, 1.6, 45)}
    swept = cj.tune_grid(noisy, mpc, cost, 0, grid, 64, progress=False)
    found = cj.tune_gradient(noisy, mpc, cost, 0, ["kp"], runs=64, fresh_runs=64, progress=False)
    start = cj.monte_carlo(noisy, mpc, cost, 0, 64)
    assert found.parameters["kp"] == pytest.approx(swept.parameters["kp"], abs=0.1)
    assert swept.cost < start.mean
    run = cj.simulate(noisy, mpc, jax.random.fold_in(jax.random.key(0), 5))
    assert start.values[5] == pytest.approx(float(cost(run)), rel=1e-3)


@slow
def test_the_unstable_reactor_starts_up_within_its_limit_even_on_a_wrong_model():
    problem = PROBLEMS["unstable_cstr"]()
    pi, out = cj.PI(*GAINS["unstable_cstr"], 300.0, 250, 350), cj.TimeOutOfRange(z_max=373)
    assert cj.monte_carlo(problem.scenario(), pi, out, 0, 64).mean > 0.05
    for plant in (problem.plant(), problem.plant(k0=0.85)):
        mpc = cj.matched_mpc(plant, pi, sample_time=0.02, x0=problem.x0, z_max=373)
        assert cj.monte_carlo(problem.scenario(), mpc, out, 0, 64).mean < 0.002


def by_hand(controllers, readings, **told):
    state, moves = (
        controllers[0].init(1.0 + 0 * np.nan_to_num(readings[0]), 2.0, 0.5, 1.0, **told),
        [],
    )
    for controller, y in zip(controllers, readings, strict=True):
        u, state, ok = controller.step(state, y, 2.0, **told)
        moves.append((float(u[0]), bool(ok)))
    return np.array(moves).T


@slow
def test_steps_by_hand_follow_changes_and_survive_bad_readings():
    mpc = tank_mpc()
    run = cj.simulate(FILLING, mpc, cj.Noise())
    y = np.array(run.y)
    np.testing.assert_allclose(by_hand([mpc] * 31, y)[0], run.u[:, 0], atol=2e-3)
    with compilations() as compiled:
        u, ok = by_hand([mpc] * 4 + [mpc.replace(u_max=1.1, reserve=0.0, z_max=3.0)] * 4, y[:8])
    assert not compiled and ok.all() and u[:4].max() > 1.5 and u[4:].max() <= np.float32(1.1)
    assert by_hand([mpc] * 4 + [mpc.replace(horizon=12)] * 4, y[:8])[1].all()
    for bad in (np.nan, np.inf, 9.9e37):
        u, ok = by_hand([mpc] * 31, np.where(np.arange(31)[:, None] == 20, bad, y))
        assert u[20] == u[19] and ok.tolist() == [k != 20 for k in range(31)]
        np.testing.assert_allclose(u[21:], run.u[21:, 0], atol=0.1)


@slow
def test_a_spare_sensor_carries_a_limit_on_a_wrong_model_and_may_be_lost():
    plant = TANK.replace(measurement=None, measurement_cov=1e-6)
    scenario = FILLING.replace(plant=plant, setpoint=[2.0, 0.0], steps=80)
    wrong = plant.replace(params={"k": 0.8})
    mpc = tank_mpc(wrong, PI.replace(pairing=[0]), z_max=[None, 1.3])
    run = cj.simulate(scenario, mpc, cj.Noise())
    assert run.ok and run.z[-1, 1] == pytest.approx(1.3, abs=0.01)
    mpc = tank_mpc(plant, PI.replace(pairing=[0]), z_max=[None, 1.3])
    run = cj.simulate(scenario, mpc, cj.Noise())
    y = np.array(run.y[:12])
    y[8, 1] = np.nan
    u, ok = by_hand([mpc] * 12, y)
    assert ok.tolist() == [k != 8 for k in range(12)]
    np.testing.assert_allclose(u, run.u[:12, 0], atol=0.01)


@slow
def test_a_failed_solve_and_a_diverged_prediction_fall_back_and_say_so():
    alone = cj.simulate(FILLING, PI, cj.Noise())
    unsolved = cj.simulate(FILLING, tank_mpc(max_iterations=0), cj.Noise())
    assert not unsolved.ok and unsolved.failed_steps and unsolved.z.max() < alone.z.max()
    leaking = tank_mpc(TANK.replace(params={"k": 50.0}))  # which takes the root of a negative level
    diverged = cj.simulate(FILLING, leaking, cj.Noise())
    assert diverged.failed_steps == 31
    np.testing.assert_allclose(diverged.u, alone.u, atol=1e-5)


@slow
def test_the_filter_finds_a_load_and_a_start_that_it_was_not_given():
    load = np.full(61, 0.3)
    scenario = FILLING.replace(x0=[1.6, 1.0], setpoint=2.5, steps=60, disturbance={"u": load})
    run = cj.simulate(scenario, tank_mpc(), cj.Noise())
    assert run.ok and run.z.max() < 2.15 and run.z[-1, 0] == pytest.approx(2.1, abs=2e-3)


def test_only_a_plant_that_can_run_away_gets_a_reserve_and_one_that_blocks_is_named():
    wide = PI.replace(u_max=20.0)  # the level of 2 needs 7% of that
    assert tank_mpc(pi=wide, reserve=None).reserve == 0
    with pytest.warns(UserWarning, match="Give a smaller reserve"):
        tank_mpc(pi=wide, reserve=0.1)
    igniting = TANK.replace(drift=lambda t, x, u, p: jnp.stack([x[0] ** 2 - x[1], u[0] - x[1]]))
    assert tank_mpc(igniting, reserve=None, z_max=None).reserve == 0.1


@slow
def test_without_input_limits_the_moves_do_not_depend_on_the_inputs_unit():
    def drift(t, x, u, p):
        return tank_drift(t, x, 1 + u / p["unit"], p)

    def moves(unit):
        plant = TANK.replace(drift=drift, params={"k": 1.0, "unit": unit})
        scenario = FILLING.replace(plant=plant, u0=0.0)
        run = cj.simulate(scenario, tank_mpc(plant, cj.PI(unit, unit, 1.0)), cj.Noise())
        assert run.z.max() < 2.11
        return run.u / unit

    for unit in (1e-6, 1e5):
        np.testing.assert_allclose(moves(unit), moves(1.0), atol=5e-3)


@slow
def test_noise_does_not_take_the_estimate_below_an_empty_tank():
    noisy = TANK.replace(measurement_cov=1e-4)
    empty = FILLING.replace(plant=noisy, x0=[0.0, 0.0], u0=None)
    mpc = tank_mpc(noisy, x0=empty.x0, substeps=10)
    run = cj.simulate(empty, mpc, cj.Noise(measurement=-np.eye(31, 1)))
    assert run.y[0, 0] < 0 and run.ok and run.z.max() < 2.15
