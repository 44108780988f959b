"""Tables whose entries share an unstable or integrating pole, or have no lag."""

import jax
import numpy as np
import pytest

import cstr_jax as cj


def response(plant, s):
    """From inputs and the disturbance "d" to measurements, dead times included."""
    x, p = plant.x_nominal, plant.params
    u = np.zeros(plant.dead_time.shape)

    def drift(x, u, d):
        return np.asarray(plant.drift(0.0, x, u, p | {"d": d}))

    d, states = np.zeros(len(u)), np.eye(x.size)
    A = np.column_stack([drift(e, u, d) for e in states])
    C = np.column_stack([plant.measurement(0.0, e, p) for e in states])
    B = np.zeros((x.size, u.shape[1] + 1), complex)
    delays = np.column_stack([plant.dead_time, plant.disturbance_dead_time["d"]])
    for i, j in np.ndindex(delays.shape):
        push = np.zeros(delays.shape)
        push[i, j] = 1
        B[:, j] += drift(x, push[:, :-1], push[:, -1]) * np.exp(-s * delays[i, j])
    return C @ np.linalg.solve(s * states - A, B)


@pytest.mark.parametrize("pole", [-5.0, np.inf])
@pytest.mark.parametrize("rank", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_shared_pole_is_held_as_often_as_its_gains_have_rank(pole, rank):
    rng = np.random.default_rng(rank)
    for _ in range(3):
        gain = rng.normal(size=(3, rank)) @ rng.normal(size=(rank, 4))
        gain *= np.outer(10 ** rng.uniform(-3, 3, 3), 10 ** rng.uniform(-3, 3, 4))
        lag, delay = np.full((3, 4), pole), np.tile(rng.uniform(0, 2, 4), (3, 1))
        lag[:, 1], delay[:, 1] = rng.uniform(1, 9, (2, 3))
        load = {"gain": gain[:, 3], "lag": lag[:, 3], "delay": delay[:, 3]}
        plant = cj.plants.gain_lag_delay(
            gain[:, :3], lag[:, :3], delay[:, :3], disturbances={"d": load}
        )
        assert plant.x_nominal.size == 3 + (3 if pole == np.inf else rank)
        s = 0.3j
        wanted = (
            gain * np.exp(-s * delay) / (np.where(np.isinf(lag), 1, lag) * s + np.isfinite(lag))
        )
        with jax.enable_x64(True):
            np.testing.assert_allclose(response(plant, s), wanted, rtol=1e-8)


@pytest.mark.slow
def test_a_load_through_an_unstable_pole_is_rejected_like_one_at_the_input():
    load, runs = np.where(np.arange(801) < 10, 0, 0.1), []
    for name, extra in (("u", None), ("d", {"d": {"gain": 1, "lag": -5, "delay": 0.5}})):
        plant = cj.plants.gain_lag_delay(1, -5, 0.5, disturbances=extra)
        scenario = cj.Scenario(plant, plant.x_nominal, 0, 0.25, 800, disturbance={name: load})
        runs.append(cj.simulate(scenario, cj.PI(-3, -0.3, 0.3), 0).y)
    np.testing.assert_allclose(*runs, atol=1e-5)


@pytest.mark.parametrize(
    "table",
    [
        {"gain": [[1], [2]], "lag": -5, "delay": [[1], [2]]},
        {"gain": 1, "lag": -5, "disturbances": {"d": {"gain": 1, "lag": -5.1}}},
    ],
)
def test_a_copy_of_a_pole_that_must_stay_gives_a_warning(table):
    with pytest.warns(UserWarning, match="the inputs can steer only"):
        assert cj.plants.gain_lag_delay(**table).x_nominal.size == 2


def test_stable_entries_keep_a_state_each():
    assert cj.plants.gain_lag_delay([[1, 2], [2, 4]], 5).x_nominal.size == 4


@pytest.mark.parametrize(
    "options",
    [
        {"delay": [1, 0]},
        {"delay": 1, "input_noise": 0.1},
        {"delay": 1, "disturbances": {"d": {"gain": 1, "lag": 0, "delay": 1}}},
    ],
)
def test_a_lag_of_zero_needs_a_delayed_input_without_noise(options):
    with pytest.raises(ValueError, match="lag must not be 0"):
        cj.plants.gain_lag_delay([1, 2], [5, 0], **options)
