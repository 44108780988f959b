"""Conversions from python-control, on seeded random systems."""

import control
import jax
import numpy as np
import pytest

import cstr_jax as cj

s = control.tf("s")
KINDS = ("stable", "integrating", "unstable")


def matrix(rows, dt=0):
    parts = ([[getattr(g, part)[0][0] for g in row] for row in rows] for part in ("num", "den"))
    return control.tf(*parts, dt)


def stable_roots(rng, count):
    pairs = rng.integers(count // 2 + 1)
    waves = -(10 ** rng.uniform(-1, 1, pairs)) * np.exp(1j * rng.uniform(0.1, 1.4, pairs))
    return np.r_[waves, waves.conj(), -(10 ** rng.uniform(-1, 1, count - 2 * pairs))]


def random_entry(rng, order, lasting, unit, dt):
    """Roots are drawn in a time unit of 1. The gain is about 1 at that frequency."""
    poles = np.r_[stable_roots(rng, order), lasting]
    zeros = stable_roots(rng, rng.integers(order)) * rng.choice([-1, 1])
    poles, zeros = (np.exp(r * dt) if dt else r / unit for r in (poles, zeros))
    top, bottom = np.atleast_1d(np.poly(zeros).real), np.poly(poles).real
    point = np.exp(1j * dt) if dt else 1j / unit
    return control.tf(
        top * abs(np.polyval(bottom, point) / np.polyval(top, point)), bottom, dt * unit
    )


def random_case(seed):
    """A system, its time unit, and how many poles that do not decay it needs."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-3, np.log10(3600))
    dt = 10 ** rng.uniform(-1.2, -0.5) if seed % 2 else 0
    lasting = {"stable": [], "integrating": [0.0], "unstable": [0.3]}[KINDS[seed % 3]]
    shape = (1, 1) if seed % 5 < 2 else tuple(rng.integers(1, 4, 2))
    most = 4 if dt else 20 if shape == (1, 1) else 8
    rows, columns = (10 ** rng.uniform(-3, 3, size) for size in shape)
    entries = [
        [
            random_entry(rng, rng.integers(1, most + 1), lasting, unit, dt)
            * (row * column * rng.uniform(0.5, 2))
            for column in columns
        ]
        for row in rows
    ]
    return matrix(entries, dt * unit), unit, len(lasting) * min(shape)


def stored(plant, dtype=float):
    """A, B and C as the simulation holds them."""
    p = {k: np.asarray(v, dtype).astype(float) for k, v in plant.params.items() if k != "columns"}
    return p["A"] if "A" in p else p["A_minus_I"] + np.eye(len(p["B"])), p["B"], p["C"]


def check_case(seed):
    system, unit, lasting = random_case(seed)
    with jax.enable_x64(False):
        plant = cj.plants.from_control(system)
    points = 1j * np.geomspace(0.02, 5, 15) / unit
    points = np.exp(points * system.dt) if system.dt else points
    wanted = np.moveaxis(system(points, squeeze=False), -1, 0)
    for dtype, tolerance in ((float, 1e-5), (np.float32, 2e-3)):
        A, B, C = stored(plant, dtype)
        found = np.array([C @ np.linalg.solve(p * np.eye(len(A)) - A, B) for p in points])
        assert (abs(found - wanted) <= tolerance * abs(wanted).max(axis=0)).all()
    poles = np.linalg.eigvals(stored(plant)[0])
    rates = (abs(poles) - 1) / system.dt if system.dt else poles.real
    assert (rates * unit > -1e-3).sum() == lasting


@pytest.mark.parametrize("first", range(0, 60, 30))
def test_random_systems_keep_their_response_and_hold_lasting_poles_once(first):
    for seed in range(first, first + 30):
        check_case(seed)


@pytest.mark.slow
def test_many_random_systems():
    for seed in [*range(60, 300), 590]:
        check_case(seed)


def open_loop_step(plant, sample_time, steps, substeps=10):
    load = {"u": np.ones(steps + 1)}
    scenario = cj.Scenario(
        plant, plant.x_nominal, 0, sample_time, steps, substeps, disturbance=load
    )
    return np.asarray(cj.simulate(scenario, cj.PI(0), cj.Noise()).y[:, 0])


@pytest.mark.parametrize(
    ("system", "dt", "delay"),
    [
        (1 / (s + 1) ** 4, 0.02, 0),
        pytest.param(1 / (s * (s + 1) ** 2), 0.005, 0, marks=pytest.mark.slow),
        pytest.param(1e6 / ((s - 0.1) * (s * s + s + 1)), 0.01, 12, marks=pytest.mark.slow),
    ],
)
def test_a_fast_sampled_transfer_function_steps_right_in_float32(system, dt, delay):
    sampled = control.c2d(system, dt) * control.tf(1, [1] + [0] * delay, dt)
    with jax.enable_x64(False):
        found = open_loop_step(cj.plants.from_control(sampled), dt, 1000 + delay)[delay:]
    wanted = control.step_response(system, dt * np.arange(1001)).outputs
    np.testing.assert_allclose(found, wanted, atol=1e-4 * wanted.max())


def test_gains_twelve_decades_apart_each_keep_their_digits():
    gains, lags = np.array([[1e6, 1e-5], [1e6, 1e-6]]), [[10, 20], [15, 30]]
    system = matrix([[gains[i, j] / (lags[i][j] * s + 1) for j in (0, 1)] for i in (0, 1)])
    A, B, C = stored(cj.plants.from_control(system))
    np.testing.assert_allclose(-C @ np.linalg.solve(A, B), gains, rtol=1e-9)


@pytest.mark.parametrize("shared", [1 / s, 1 / s**2, 1 / (s - 2) ** 2, 1 / (s * s - s + 4)])
def test_a_pole_common_to_a_matrix_of_rank_one_is_held_once(shared):
    rows, columns = (1e5 / (s + 1), 1e-4 / (3 * s + 1)), (1 / (s + 5), 1e-3 * (s + 3) / (s + 7))
    plant = cj.plants.from_control(matrix([[r * c * shared for c in columns] for r in rows]))
    assert (np.linalg.eigvals(stored(plant)[0]).real > -1e-3).sum() == len(shared.poles())


def test_an_unstable_pole_that_a_zero_cancels_is_dropped():
    plant = cj.plants.from_control((s - 1) / ((s - 1) * (s + 2)))
    np.testing.assert_allclose(plant.params["A"], [[-2]])


@pytest.mark.parametrize(
    "system",
    [2 / (5 * s + 1), (s + 3) / (s * (s * s + s + 4)), control.tf([0.3, 0.1], [1, -1.2, 0.5], 1)],
)
def test_a_simple_system_keeps_the_states_of_python_control(system):
    for given in (system, control.ss(system)):
        params = cj.plants.from_control(given).params
        for name in "ABC":
            np.testing.assert_array_equal(params[name], getattr(control.ss(system), name))


def test_a_state_space_that_float32_spoils_gets_other_states_and_a_warning():
    system = control.ss(control.c2d(1 / (s + 1) ** 4, 0.02))
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="x0"):
            plant = cj.plants.from_control(system, Cz=system.C, disturbances={"d": system.B[:, 0]})
        with pytest.warns(UserWarning, match="badly conditioned"):
            cj.plants.state_space(system.A, system.B, system.C, sample_time=0.02)
    A, B, C = stored(plant, np.float32)
    np.testing.assert_allclose(C @ np.linalg.solve(np.eye(4) - A, B), 1, rtol=1e-3)
    np.testing.assert_allclose(plant.params["Cz"], plant.params["C"])
    np.testing.assert_allclose(plant.params["columns"]["d"], B[:, 0], rtol=1e-5)
    with jax.enable_x64(True):
        np.testing.assert_allclose(stored(cj.plants.from_control(system))[0], system.A)


def test_a_slow_discrete_pole_keeps_its_distance_from_one():
    with jax.enable_x64(False):
        A, _, _ = stored(cj.plants.state_space(1 - 1e-7, 1e-7, 1, sample_time=1), np.float32)
    np.testing.assert_allclose(1 - A, 1e-7, rtol=1e-6)


def test_coefficients_that_have_lost_the_system_give_a_warning():
    with pytest.warns(UserWarning, match="sampled so fast"):
        cj.plants.from_control(control.tf(1e-16, np.poly([0.99] * 8), 0.01))


def test_a_realisation_that_misses_the_response_is_refused(monkeypatch):
    roots = np.roots
    monkeypatch.setattr(np, "roots", lambda p: 1.01 * roots(p))
    with pytest.raises(ValueError, match="frequency response"):
        cj.plants.from_control(1e-20 * (s + 3) / (s + 1) ** 3)


def test_an_improper_system_is_refused():
    with pytest.raises(ValueError, match="improper"):
        cj.plants.from_control(s + 1, dead_time=1)
