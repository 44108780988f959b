import control
import numpy as np
import pytest

import cstr_jax as cj

T = np.arange(31.0)


def step_response(plant, u, substeps=400, **options):
    """The plant's answer to the input `u` from time 0, through a controller with no gain."""
    outputs = len(cj.linearize(plant, plant.x_nominal, plant.u_nominal, 1).C)
    hold = cj.PI(np.zeros((len(u), outputs)))
    options["disturbance"] = {"u": np.tile(u, (len(T), 1)), **options.get("disturbance", {})}
    scenario = cj.Scenario(plant, plant.x_nominal, 0, 1, len(T) - 1, substeps, **options)
    return cj.simulate(scenario, hold, cj.Noise()).y


def test_a_transfer_matrix_steps_as_in_python_control():
    system = control.tf([[[1], [2, 1]], [[-1], [3]]], [[[4, 1], [6, 5, 1]], [[4, 1], [9, 2, 1]]])
    wanted = [
        sum(size * control.step_response(system[i, j], T).outputs for j, size in enumerate([1, 2]))
        for i in range(2)
    ]
    found = step_response(cj.plants.from_control(system), [1, 2])
    np.testing.assert_allclose(found, np.transpose(wanted), atol=1e-2)


def test_a_discrete_system_steps_exactly():
    system = control.tf([0.3, 0.1], [1, -1.2, 0.5], dt=1)
    found = step_response(cj.plants.from_control(system), [1])
    np.testing.assert_allclose(found[:, 0], control.step_response(system, T).outputs, atol=1e-5)


def test_the_column_answers_inputs_and_feed_after_their_dead_times():
    def entry(gain, lag, delay):
        return gain * -np.expm1(-np.maximum(T - delay, 0) / lag)

    top = entry(12.8, 16.7, 1) + 0.5 * entry(-18.9, 21, 3) + 2 * entry(3.8, 14.9, 8.1)
    bottom = entry(6.6, 10.9, 7) + 0.5 * entry(-19.4, 14.4, 3) + 2 * entry(4.9, 13.2, 3.4)
    found = step_response(cj.plants.wood_berry(), [1, 0.5], disturbance={"feed": 2 + 0 * T})
    np.testing.assert_allclose(found, np.column_stack([top, bottom]), atol=2e-3)


@pytest.mark.parametrize(
    ("system", "words"),
    [(control.tf([1, 1], [2, 1]), "feedthrough"), (control.tf(1, [1, 0.5], True), "sample time")],
)
def test_a_system_that_cannot_be_a_plant_is_refused(system, words):
    with pytest.raises(ValueError, match=words):
        cj.plants.from_control(system)


@pytest.mark.parametrize(
    ("plant", "wanted"),
    [
        (
            lambda: cj.plants.from_control(control.tf([2, 1], [5, 1]), dead_time=2.5),
            (T > 2.5) * (1 - 0.6 * np.exp(-(T - 2.5) / 5)),
        ),
        pytest.param(
            lambda: cj.plants.from_control(control.tf(3, 1), dead_time=2.5),
            3.0 * (T > 2.5),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: cj.plants.gain_lag_delay([1, 2], [5, 0], [0, 3.5]),
            -np.expm1(-T / 5) + 2 * (T > 3.5),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_feedthrough_arrives_after_its_dead_time(plant, wanted):
    plant = plant()
    found = step_response(plant, np.ones(plant.u_nominal.size))
    np.testing.assert_allclose(found[:, 0], wanted, atol=1e-3)
