import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import cstr_jax as cj
from cstr_jax.identification import curves
from cstr_jax.identification.draws import draw_params
from cstr_jax.identification.fit_summary import local_gains
from cstr_jax.identification.fitted_plant import plant_of
from cstr_jax.model.rest import Point, RestSearch
from cstr_jax.study_file.from_fit import study_bytes
from cstr_jax.study_file.plants import read_plant
from cstr_jax.study_file.sections import read_study
from cstr_jax.tuning.operating_points import operating_points
from tests.identification.by_hand import fit_of, independent, model_of

KNOTS, SLOPES = [10.0, 30, 60, 90], [0.05, 20, 1, 0.3]


def integral(x, knots, slopes, start=0.0):
    inside = [knot for knot in knots if min(start, x) < knot < max(start, x)]
    return quad(np.interp, start, x, (knots, slopes), points=inside or None)[0]


def output_curve(x, knots, slopes, rest):
    """By its definition: the slope is linear in the argument, and the knots are results."""
    places = np.append(0, np.cumsum(2 * np.diff(knots) / np.add(slopes[1:], slopes[:-1])))
    origin = brentq(lambda z: knots[0] + integral(z, places, slopes) - rest, -1e4, 1e4)
    return rest + integral(origin + x, places, slopes, origin)


def curved(at, **given):
    slopes = [[SLOPES]] if at == "input" else [SLOPES]
    rest = {"u_rest": 20, "y_rest": 40, "lag": 6, "delay": 1.3}
    return model_of(-0.5, curve=(at, [KNOTS], slopes), **rest | given)


@pytest.mark.parametrize("seed", range(8))
def test_curves_are_the_integrals_of_their_slopes_with_rest_anywhere(seed):
    random = np.random.default_rng(seed)
    count = random.integers(3, 8)
    knots = np.sort(random.uniform(0, 10, count)) - random.uniform(-2, 12)
    slopes = np.exp(random.uniform(np.log(0.05), np.log(20), count))
    x = np.append(random.uniform(-15, 15, 6), [0, *knots])
    wanted = [integral(each, knots, slopes) for each in x]
    np.testing.assert_allclose(curves.through_input_curve(x, knots, slopes), wanted, atol=1e-9)
    y = curves.through_output_curve(x, knots, slopes)
    np.testing.assert_allclose(y, [output_curve(each, knots, slopes, 0) for each in x], atol=1e-7)
    np.testing.assert_allclose(curves.behind_output_curve(y, knots, slopes), x, atol=1e-9)


def test_the_derivative_on_a_knot_is_its_slope():
    knots, slopes = jnp.array([0.0, 1, 3]), jnp.array([0.5, 4, 2])
    slope = jax.vmap(jax.grad(lambda x: curves.through_input_curve(x, knots, slopes, jnp)))
    np.testing.assert_allclose(jax.jit(slope)(knots), slopes, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("at", ["input", "output"])
def test_one_substep_is_exact_for_a_dead_time_between_samples(at):
    u = np.random.default_rng(0).uniform(0, 100, 13)
    options = {"u0": 20, "disturbance": {"u": u - 20}, "integrator": "exponential"}
    scenario = cj.Scenario(plant_of(curved(at)), 0, 0, 2.0, 12, 1, **options)
    run = cj.simulate(scenario, cj.PI(0.0, u_bias=20.0), 0)

    pushes = [integral(each, KNOTS, SLOPES, 20) for each in u] if at == "input" else u - 20

    def rate(t, x):
        return ((-0.5 * pushes[int((t - 1.3) // 2)] if t >= 1.3 else 0) - x) / 6

    x = solve_ivp(rate, (0, 24), [0], t_eval=2.0 * np.arange(13), rtol=1e-9, atol=1e-9).y[0]
    wanted = 40 + x if at == "input" else [output_curve(each, KNOTS, SLOPES, 40) for each in x]
    np.testing.assert_allclose(run.y[:, 0], wanted, atol=2e-5 * np.ptp(wanted))


@pytest.mark.slow
def test_drawn_slopes_are_log_normal_with_their_correlation():
    uncertain = (("gain", 0, 0), ("slope0", 0, 0), ("slope2", 0, 0))
    covariance = np.array([[1e-3, 0, 2e-3], [0, 0.25, -0.05], [2e-3, -0.05, 0.04]])
    plant = plant_of(curved("output", uncertain=uncertain, covariance=covariance))
    drawn = jax.vmap(draw_params, (0, None))(
        jax.random.split(jax.random.key(0), 4000), plant.params
    )
    logs = np.log(np.asarray(drawn["slopes"])[:, 0] / SLOPES)
    found = np.cov([np.ravel(drawn["gain"]), logs[:, 0], logs[:, 2]])
    np.testing.assert_allclose(found, covariance, 0.1, 6e-4)
    np.testing.assert_allclose(logs[:, [1, 3]], 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("at", ["input", "output"])
def test_margins_are_judged_at_rest_and_where_the_curve_is_steepest(at):
    scenario = fit_of(curved(at)).scenario()
    points = operating_points([scenario], cj.PI(-0.01, -0.001, u_bias=20, u_min=0, u_max=100))
    models = [point.model for point in points]
    gains = [(m.C @ np.linalg.solve(np.eye(len(m.A)) - m.A, m.B)).item() for m in models]
    at_rest = np.interp(20, KNOTS, SLOPES) if at == "input" else np.sqrt(400 - 399 / 3)
    np.testing.assert_allclose(gains[:2], [-0.5 * at_rest, -0.5 * 20], rtol=1e-4)
    assert all(0 < model.u < 100 for model in models)


@pytest.mark.slow
def test_a_rest_on_the_inputs_limit_starts_no_search_for_another_branch():
    setpoint = np.array([40 - 0.5 * integral(100, KNOTS, SLOPES, 20)])
    guess = Point(np.zeros(1), np.array([20.0]))
    search = RestSearch(plant_of(curved("input")), [0], setpoint, [guess], (0.0, 100.0))
    assert search.find().rest.u == pytest.approx(100)
    assert not search.inputs.motions


def test_a_local_gains_interval_is_that_of_the_product():
    uncertain, covariance = (("gain", 0, 0), ("slope1", 0, 0)), [[9e-4, 4e-3], [4e-3, 0.04]]
    fit = fit_of(curved("input", uncertain=uncertain, covariance=covariance))
    gain, log = np.random.default_rng(0).multivariate_normal([-0.5, 0], covariance, 10**5).T
    found = local_gains(fit._estimation.model, fit._estimation.intervals)[:, 0, 0, 1]
    wanted = np.quantile(gain * 20 * np.exp(log), [0.025, 0.975])
    np.testing.assert_allclose(found, [-10, *wanted], rtol=0.01)
    assert f"in0 = 30  -10         {found[1]:.4g} to {found[2]:.4g}" in repr(fit)
    assert fit.curve.at == "input"
    assert fit_of(model_of(1, lag=1)).curve is None


@pytest.mark.parametrize(
    "curve",
    [
        ("input", [[0, 40, 100], [0, 60, 100]], np.arange(1, 13).reshape(2, 2, 3) / 6),
        ("output", [[20, 50, 90], [20, 30, 99]], [[0.5, 1, 2], [3, 1, 0.2]]),
    ],
)
def test_the_study_file_is_the_fits_scenario(curve, tmp_path):
    doubts = independent(gain=np.full((2, 3), 0.01), slope1=[[0.1], [0.2]], delay=[[0, 0, 0.5]])
    given = {"lag": 9, "delay": [[1, 2, 3], [4, 5, 6]], "u_rest": [5, 6, 7], "y_rest": 25}
    model = model_of([[1, 0.1, 0.4], [0.1, 1, 0]], disturbances=1, curve=curve, **given, **doubts)
    fit = fit_of(model, names=["a", "b", 'T "out" [°C]'])
    tables = tomllib.loads(study_bytes("", fit).decode())
    (read,), own = read_study(tables, tmp_path / "study.toml")[1]["scenario"], fit.scenario()
    assert jax.tree.structure(read) == jax.tree.structure(own)
    for found, wanted in zip(jax.tree.leaves(read), jax.tree.leaves(own), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=5e-3, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"at": "valve"}, {}, "input"),
        ({"knots": [0, 2, 2]}, {}, "knots must rise"),
        ({"knots": 1}, {}, "2 to 50 values"),
        ({"knots": [[0, 1, 2]] * 2}, {}, "a row for each input"),
        ({"slopes": [1, 2]}, {}, "each of the 3 knots"),
        ({"slopes": [1, 0, 2]}, {}, "must be positive"),
        ({"at": "output"}, {"integrating": True}, "integrating path"),
        ({}, {"uncertainty": {"of": [["slope3", 0, 0]], "deviation": 1}}, "slope0 to slope2"),
        (None, {"uncertainty": {"of": [["slope0", 0, 0]], "deviation": 1}}, "has no curve"),
    ],
)
def test_a_mistake_in_a_curve_is_named(changes, keys, message, tmp_path):
    if changes is not None:
        keys = keys | {"curve": {"at": "input", "knots": [0, 1, 2], "slopes": [1, 2, 3]} | changes}
    with pytest.raises(ValueError, match=message):
        read_plant({"kind": "fitted", "gain": 2, "lag": 5} | keys, tmp_path)
