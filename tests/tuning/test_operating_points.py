import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.control.feedback_form import is_stable_loop
from cstr_jax.model.drawn import DrawnModels, DrawnPlants
from cstr_jax.tuning.operating_points import OperatingPoint, model_at, operating_points
from cstr_jax.tuning.robustness import PeakSensitivity

# A tank: at level h, the pole is at -outlet / (2 √h). The second sensor reads the outflow.
TANK = cj.Plant(
    lambda t, x, u, p: p["gain"] * u - p["outlet"] * jnp.sqrt(x),
    measurement=lambda t, x, p: jnp.concatenate([p["outlet"] * jnp.sqrt(x), x]),
    params={"gain": 1.0, "outlet": 1.0},
    dead_time=1.0,
    x_nominal=[1.0],
)
PI = cj.PI([0.4], [0.1], u_bias=1, pairing=[1])


def holding(levels, **options):
    setpoint = np.column_stack([np.arange(len(levels)), levels])  # the first has no meaning
    return cj.Scenario(TANK, 1, setpoint, 1, len(levels) - 1, **options)


def worst_margins(points, pi):
    return PeakSensitivity(points).worst(pi).margins


def test_each_held_setpoint_is_a_point_and_a_ramp_adds_none():
    levels = np.r_[[1] * 10, np.linspace(1.01, 3.99, 300), [4] * 10, [1] * 10]
    points = operating_points([holding(levels)], PI)
    assert [point.name for point in points] == ["setpoint 1", "setpoint 4"]
    np.testing.assert_allclose([p.model.A[0, 0] for p in points], np.exp([-1 / 2, -1 / 4]))
    for point, same in zip(
        points, operating_points([holding(levels)], PI.replace(kp=[2.0])), strict=True
    ):
        np.testing.assert_array_equal(point.model.A, same.model.A)
    assert len(operating_points([holding(np.repeat(np.linspace(1, 4, 200), 2))], PI)) == 24


def test_scheduled_parameters_are_as_they_are_then():
    scenario = holding([1] * 10 + [4] * 10, disturbance={"outlet": [1] * 15 + [3] * 5})
    points = operating_points([scenario], PI)
    assert points[-1].name == "setpoint 4, outlet = 3"
    np.testing.assert_allclose([point.model.u[0] for point in points], [1, 2, 6])
    np.testing.assert_allclose(model_at(TANK, scenario, [99, 9], PI).u, 3)


def test_a_setpoint_without_a_steady_state_is_reported_and_skipped():
    with pytest.warns(UserWarning, match="no steady state at setpoint -1"):
        points = operating_points([holding([-1] * 5 + [1] * 5)], PI)
    assert [point.name for point in points] == ["setpoint 1"]


def test_the_worst_point_is_named_also_when_it_is_unstable():
    points = operating_points([holding([1] * 9, disturbance={"gain": [2] * 4 + [1] * 5})], PI)
    worst, own = worst_margins(points, PI), cj.stability_margins(points[0].model, PI)
    assert worst.at == "setpoint 1, gain = 2"
    assert worst.peak_sensitivity == own.peak_sensitivity
    unstable = worst_margins(points, PI.replace(kp=[1.0]))
    assert (unstable.at, unstable.peak_sensitivity[0]) == (worst.at, np.inf)


@pytest.mark.slow
def test_drawn_plants_count_at_their_quantile():
    def draw(key, params):
        return params | {"gain": jax.random.uniform(key, minval=1, maxval=2)}

    points = operating_points([holding([1] * 5, draw_params=draw)], PI)
    low, high = (
        worst_margins(operating_points([holding([1] * 5).with_params(gain=gain)], PI), PI)
        for gain in (1.95, 1.99)
    )
    worst = worst_margins(points, PI)
    assert "drawn" in worst.at
    assert low.peak_sensitivity < worst.peak_sensitivity < high.peak_sensitivity


def test_the_quick_peak_is_right_to_three_digits():
    rng, compared = np.random.default_rng(0), 0
    points = operating_points([holding([1] * 5 + [400] * 5)], PI)
    quick = PeakSensitivity(points)
    for kp, ki in 10 ** rng.uniform([-2, -5], [0, -1], (30, 2)):
        pi = PI.replace(kp=[kp], ki=[ki])
        if quick(pi) < 4:
            exact = max(cj.stability_margins(p.model, pi).peak_sensitivity[0] for p in points)
            assert quick(pi) == pytest.approx(exact, rel=2e-3)
            compared += 1
    assert compared > 15


def _drawn_tank(key, params):
    gain, outlet = jnp.exp(0.8 * jax.random.normal(key, (2,)))
    return {"gain": gain, "outlet": outlet}


def test_each_draw_of_the_batch_has_the_rest_and_the_model_that_the_equations_give(monkeypatch):
    monkeypatch.setattr(DrawnPlants, "one", None)  # none needs a search of its own
    (point,) = operating_points([holding([4] * 5, draw_params=_drawn_tank)], PI)
    keys = jax.random.split(jax.random.key(0), 200)
    gain, outlet = jax.tree.leaves(jax.vmap(_drawn_tank, (0, None))(keys, None))
    np.testing.assert_allclose(point.drawn.u[:, 0], 2 * outlet / gain, rtol=1e-6)
    np.testing.assert_allclose(point.drawn.A[:, 0, 0], np.exp(-outlet / 4), rtol=1e-5)
    held = -np.expm1(-outlet / 4) * 4 / outlet
    np.testing.assert_allclose(point.drawn.A[:, 0, 1], gain * held, rtol=1e-5)


def test_draws_that_cannot_rest_are_counted_and_left_out():
    def draw(key, params):
        return {"top": jax.random.uniform(key, minval=0.9, maxval=2.0)}

    plant = cj.Plant(lambda t, x, u, p: p["top"] * jnp.tanh(u) - x, params={"top": 2.0})
    tops = jax.vmap(draw, (0, None))(jax.random.split(jax.random.key(0), 200), None)["top"]
    with pytest.warns(UserWarning, match=f"for {(tops <= 1).sum()} of 200 draws"):
        (point,) = operating_points([cj.Scenario(plant, 0, 1, 1, 5, draw_params=draw)], cj.PI(1))
    np.testing.assert_allclose(
        point.drawn.u[:, 0], np.arctanh(1 / np.float64(tops[tops > 1])), 1e-6
    )


@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_a_stack_has_the_peaks_the_stability_and_the_slopes_of_its_members(inputs):
    rng = np.random.default_rng(inputs)
    A = np.diag([0.9, 0.8, 0.7, 0.0]) + 0.05 * rng.normal(size=(41, 4, 4))
    B, C = 0.2 * np.eye(4, inputs) + 0.05 * rng.normal(size=(41, 4, inputs)), np.eye(inputs, 4)
    drawn = DrawnModels(A[1:], B[1:], np.tile(C, (40, 1, 1)), np.zeros((40, inputs)))
    point = OperatingPoint("here", cj.LinearModel(A[0], B[0], C, 1), drawn=drawn)
    pi, quick = cj.PI(np.full(inputs, 3.0), np.full(inputs, 1.5)), PeakSensitivity([point])

    def peak(model):
        try:
            return cj.stability_margins(model, pi).peak_sensitivity.max()
        except ValueError:
            return np.inf

    strong = pi.replace(kp=2.5 * pi.kp)
    stable = [is_stable_loop(point.member(i), strong) for i in range(41)]
    assert 0 < sum(stable) < 41 and (quick.unstable(strong)[0] != stable).all()
    exact = max(peak(point.member(i)) for i in range(41))  # of 40 draws, all count
    assert quick(pi) == pytest.approx(exact, rel=2e-3)
    assert quick.worst(pi).margins.peak_sensitivity.max() == pytest.approx(exact, rel=1e-9)
    assert quick.within(pi, exact * (1 + 1e-6)) and not quick.within(pi, exact * (1 - 1e-6))
    near = pi.replace(kp=pi.kp * (1 + 1e-7))
    change = quick.bands(near) - quick.bands(pi)
    np.testing.assert_allclose(quick.bands_near(pi)(near) - quick.bands(pi), change, atol=1e-12)
    assert np.abs(change).max() > 1e-8
