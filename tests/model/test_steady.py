import itertools

import jax.numpy as jnp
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


def monod(t, x, u, p):
    biomass, substrate = x / p["unit"]
    growth = 0.5 * substrate / (0.2 + substrate)
    rates = [(growth - u[0]) * biomass, u[0] * (10 - substrate) - 2 * growth * biomass]
    return p["unit"] * jnp.array(rates)


CHEMOSTAT = cj.Plant(monod, measurement=lambda t, x, p: x[0], params={"unit": 1.0})


def assert_finds_the_fed_culture(biomass, x_guess, u_guess, unit=1.0):
    plant = CHEMOSTAT.replace(params={"unit": unit})
    rest = cj.steady_state(
        plant, y=unit * biomass, x_guess=unit * np.array(x_guess), u_guess=u_guess
    )
    substrate = 10 - 2 * biomass
    expected = [biomass, substrate, 0.5 * substrate / (0.2 + substrate)]
    np.testing.assert_allclose([*rest.x / unit, *rest.u], expected, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e6])
@pytest.mark.parametrize(
    "x_guess", [[0.5, 10], [1, 1], pytest.param([0.5, 1e18], marks=pytest.mark.slow)]
)
def test_a_wild_step_on_the_way_does_not_loosen_the_answer(x_guess, unit):
    assert_finds_the_fed_culture(4, x_guess, 0, unit)


@pytest.mark.parametrize(("x_guess", "u_guess"), [([0, 0], 0), ([0.1, 0], 0), ([1, 1], 0.3)])
def test_a_fed_culture_is_preferred_to_one_with_the_pump_off(x_guess, u_guess):
    assert_finds_the_fed_culture(4.5, x_guess, u_guess)


def test_a_guess_that_rests_with_the_pump_off_is_kept():
    assert cj.steady_state(CHEMOSTAT, y=4, x_guess=[4, 0], u_guess=0).u == 0


@pytest.mark.slow
def test_the_fed_culture_is_found_from_a_grid_of_starts():
    grid = itertools.product((3, 4, 4.9), (0, 0.01, 0.5, 2), (0, 0.5, 2, 10), (0, 0.3))
    for biomass, *x_guess, u_guess in grid:
        assert_finds_the_fed_culture(biomass, x_guess, u_guess)


SATURATING = {"ratio": lambda x: x / (1 + x), "exp": lambda x: 1 - jnp.exp(-x), "tanh": jnp.tanh}


@pytest.mark.parametrize("name", SATURATING)
def test_an_asymptote_is_no_steady_state(name):
    curve = SATURATING[name]
    outflow = cj.Plant(lambda t, x, u, p: u - curve(x))
    lagged = cj.Plant(lambda t, x, u, p: jnp.array([x[1] - curve(x[0]), u[0] - x[1]]))
    for plant, guess in ((outflow, [0]), (outflow, [3]), (lagged, [0, 0])):
        with pytest.raises(ValueError, match=r"x\[0\] grows without bound"):
            cj.steady_state(plant, u=1, x_guess=guess)
        near_the_top = cj.steady_state(plant, u=1 - 1e-9, x_guess=guess).x[0]
        exact = {"ratio": 1e9, "exp": np.log(1e9), "tanh": np.log(2e9) / 2}[name]
        assert near_the_top == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SATURATING)
def test_the_top_of_a_sensors_range_is_no_steady_state(name):
    sensor = cj.Plant(lambda t, x, u, p: u - x, measurement=lambda t, x, p: SATURATING[name](x))
    with pytest.raises(ValueError, match="no steady state"):
        cj.steady_state(sensor, y=1, x_guess=0, u_guess=0)


@pytest.mark.parametrize(
    ("rate", "guess", "expected"),
    [
        (lambda x: -(x**3), 1, 0),
        (lambda x: (2 - x) ** 3, 0, 2),
        (lambda x: 1 - jnp.minimum(x, 1), 0, 1),
        (lambda x: 2 - jnp.sqrt(2 + x) ** 2, 1, 0),  # rounding is all that is left at 0
    ],
)
def test_flat_roots_and_roots_at_zero_pass_the_check(rate, guess, expected):
    rest = cj.steady_state(cj.Plant(lambda t, x, u, p: u + rate(x)), u=0, x_guess=guess)
    assert rest.x[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("rates", "reason"),
    [
        (lambda x, u: [u - x[0], x[0], -x[2]], r"there, x\[1\] grows without bound"),
        (lambda x, u: [u - x[0], x[0] - 1, 1.0], r"there, x\[2\] grows without bound"),
        (lambda x, u: [u - x[0] ** 3, x[0], -x[2]], r"x\[1\] grows without bound"),
        (lambda x, u: [-x[0], u, -x[2]], "no lasting effect"),
    ],
)
def test_a_totaliser_is_named_as_the_reason(rates, reason):
    plant = cj.Plant(lambda t, x, u, p: jnp.array(rates(x, u[0])), measurement=lambda t, x, p: x[0])
    with pytest.raises(ValueError, match=reason):
        cj.steady_state(plant, y=1, x_guess=[0, 0, 0], u_guess=0)
