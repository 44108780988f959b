import numpy as np
import pytest

import cstr_jax as cj

FLOW, CELSIUS = 0.0105, 273.15


@pytest.mark.parametrize(("celsius", "stable"), [(3.019, True), (53.062, False), (59.304, True)])
def test_the_reactor_has_three_steady_states_at_its_operating_flow(celsius, stable):
    guess = 0.105 * (round(celsius) + CELSIUS)
    rest = cj.steady_state(cj.plants.cstr_one_state(), u=FLOW, x_guess=guess)
    assert rest.y[0] - CELSIUS == pytest.approx(celsius, abs=6e-4)
    assert rest.stable == stable


def test_the_curve_has_both_folds_and_is_unstable_between_them():
    curve = cj.steady_state_curve(cj.plants.cstr(), 0, 1 / 60, points=50)
    folds = sorted((60_000 * fold.u[0], fold.y[0] - CELSIUS) for fold in curve.folds)
    np.testing.assert_allclose(folds, [(292.81, 13.294), (636.80, 56.300)], atol=6e-3)
    celsius = curve.y[:, 0] - CELSIUS
    np.testing.assert_array_equal(~curve.stable, (celsius > 13.294) & (celsius < 56.3))
    assert celsius.min() < 3 and celsius.max() > 80


def test_the_input_is_found_for_a_given_measurement():
    rest = cj.steady_state(cj.plants.cstr(), y=332.454339, u_guess=0.009)
    np.testing.assert_allclose(rest.u, FLOW, rtol=1e-7)
    np.testing.assert_allclose(rest.x / 0.105, [0.360437565, 0.320875131, 332.454339], rtol=1e-7)


def test_a_plant_that_cannot_rest_is_an_error():
    with pytest.raises(ValueError, match="no steady state"):
        cj.steady_state(cj.Plant(lambda t, x, u, p: x**2 + u), u=1, x_guess=2)


def test_states_that_rest_at_zero_are_exactly_zero():
    column = cj.plants.wood_berry()
    rest = cj.steady_state(column, y=[1, 0])
    assert np.count_nonzero(rest.x) == 4
    np.testing.assert_allclose(rest.u, np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], [1, 0]))
