import numpy as np
import pytest

import cstr_jax as cj


def zeros_at(plant, levels):
    sampled = cj.linearize(plant, levels, plant.u_nominal, 0.01).to_control().zeros()
    return np.sort(np.log(sampled.real)) / 0.01


@pytest.mark.parametrize(
    ("minimum_phase", "levels"),
    [(True, [12.263, 12.783, 1.634, 1.409]), (False, [12.442, 13.167, 4.730, 4.986])],
)
def test_steady_levels_are_the_reference_and_their_zeros_the_closed_form(minimum_phase, levels):
    plant = cj.plants.quadruple_tank(minimum_phase=minimum_phase)
    rest, p = cj.steady_state(plant, u=plant.u_nominal, x_guess=[10, 10, 3, 3]), plant.params
    np.testing.assert_allclose(rest.x, levels, atol=6e-4)
    upper_lags = (p["tank_areas"] / p["outlet_areas"] * np.sqrt(2 * rest.x / 981))[2:]
    crossing = np.prod(1 / p["valve_splits"] - 1)
    wanted = np.roots([upper_lags.prod(), upper_lags.sum(), 1 - crossing])
    np.testing.assert_allclose(zeros_at(plant, rest.x), np.sort(wanted), rtol=1e-5)


@pytest.mark.parametrize(
    ("minimum_phase", "levels", "zeros"),
    [
        (True, [12.4, 12.7, 1.8, 1.4], [-0.0580, -0.0172]),
        (False, [12.6, 13.0, 4.8, 4.9], [-0.0562, 0.0128]),
    ],
)
def test_zeros_at_the_commonly_quoted_levels_are_the_reference(minimum_phase, levels, zeros):
    with pytest.warns(UserWarning, match="not a steady state"):
        found = zeros_at(cj.plants.quadruple_tank(minimum_phase=minimum_phase), levels)
    np.testing.assert_allclose(found, zeros, atol=6e-5)


def test_a_misspelt_parameter_gets_the_nearest_name():
    with pytest.raises(ValueError, match="did you mean 'pump_gains'"):
        cj.plants.quadruple_tank(pump_gain=3)
