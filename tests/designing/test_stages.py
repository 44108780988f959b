from collections import Counter

import jax
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.designing import operation
from cstr_jax.designing.mpc_choice import trials
from cstr_jax.designing.request import as_request
from cstr_jax.tuning import operating_points, robustness
from cstr_jax.tuning.problem import Problem
from tests.support import COST, PI, ROOT, output_of, start_python, wait_for_background_work

LAG = cj.Scenario(cj.plants.gain_lag_delay(2, 7, measurement_cov=1e-4), [0], 1, 1, 23)


@pytest.mark.slow
def test_a_second_design_traces_nothing_and_finds_each_thing_once(monkeypatch):
    fit = cj.identify(cj.read_recording(ROOT / "examples" / "step_test.csv", u="Q1", y="T1"))
    events, calls = [], Counter()

    def design(setpoint, at_most):
        limits = {"u_min": 0, "u_max": 100, "z_max": setpoint + 0.5, "at_most": at_most}
        return cj.design(fit.scenario(setpoint), runs=300, **limits)

    def listen(event, _, **details):
        events.append((event, details))

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: calls.update([name]) or function(*a))

    first = design(50, 0.005)
    wait_for_background_work()
    count(operation, "with_draws")
    count(operating_points, "drawn_models")
    count(robustness, "Responses")
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        second = design(48, 0.01)
        wait_for_background_work()
        own, events[:] = list(events), []
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not own and any("trace" in event for event, _ in events)
    assert second.mpc.z_max < 48.5 < first.mpc.z_max
    # Two setpoints, at which a linear plant has the same dynamics.
    assert calls == {"with_draws": 1, "drawn_models": 2, "Responses": 1}


def test_a_trial_is_simulated_once_and_fewer_runs_are_its_first(monkeypatch):
    model = cj.linearize(LAG.plant, [0], [0], 1)
    fresh, reused = (
        trials.Trials(Problem.of(LAG, PI, COST, None), model, None, jax.random.key(0))
        for _ in range(2)
    )
    few, many = fresh.outcome(PI, 5), reused.outcome(PI, 9)
    assert fresh.outcome(PI, 9).cost == many.cost != reused.outcome(PI.replace(kp=0.5), 9).cost
    monkeypatch.setattr(trials, "measure_runs", None)
    assert reused.outcome(PI.replace(), 5).cost == few.cost != many.cost


def test_the_request_gives_the_inputs_limits_to_whoever_has_none_and_changes_no_argument():
    tuning = {"max_sensitivity": 1.4, "runs": 7}
    chosen = as_request(LAG, u_max=2, horizon=5, tuning=tuning)
    assert (chosen.input_limits, chosen.mpc.options) == ({"u_max": 2}, {"horizon": 5})
    assert (chosen.max_sensitivity, chosen.tuning.runs, len(tuning)) == (1.4, 7, 2)
    given = as_request(LAG, PI, COST, u_max=2, u_safe=0, safe_after=3)
    assert given.mpc.options == {"u_max": 2} and given.controller.safe_after == 3
    assert given.max_sensitivity is None
    with pytest.raises(TypeError, match="tuning has 'race', but tune_gradient takes only tune,"):
        cj.design(LAG, tuning={"race": True})


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="on the edge of its grid") as caught:
        cj.tune_grid(LAG, PI, COST, 0, {"ki": np.array([0.001, 0.002])}, 4)
    assert caught[0].filename == __file__


def test_a_changed_global_reaches_every_program_and_a_count_of_calls_compiles_nothing():
    code = """
import cstr_jax as cj, numpy as np
K, calls = 2, 0
def gain():
    return K
def drift(t, x, u, p):
    global calls
    calls += 1
    return gain() * u - x
plant = cj.Plant(drift, x_nominal=[0.0])
for K in (2, 2, 6):
    calls = 0
    print(cj.steady_state(plant, u=1).x[0], calls > 0)
"""
    assert output_of(start_python(code)).split() == ["2.0", "True", "2.0", "False", "6.0", "True"]


@pytest.mark.slow
def test_one_gain_can_be_tuned_within_a_bound():
    tuned = cj.tune_gradient(LAG, PI, COST, 0, ["kp"], runs=8, fresh_runs=8, max_sensitivity=1.6)
    kps = {"kp": tuned.parameters["kp"] * np.linspace(0.8, 1.2, 21)}
    swept = cj.tune_grid(LAG, PI, COST, 0, kps, 8, max_sensitivity=1.6)
    assert len(tuned.history) > 2 and swept.controller.kp == pytest.approx(
        tuned.controller.kp, 0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bad", "message"), [(np.nan, "gave values that"), (-1.0, "nominal plant")]
)
def test_bad_draws_are_named_as_the_cause(bad, message):
    def draw(key, params):
        return {"k": jax.numpy.where(jax.random.uniform(key) < 0.2, bad, 1.0)}

    plant = cj.Plant(lambda t, x, u, p: (p["k"] * u - x) / 5, params={"k": 1.0})
    with pytest.raises(ValueError, match=f"draw_params {message}|{message}.*draw_params"):
        cj.design(cj.Scenario(plant, 0, 1, 1, 20, draw_params=draw), u_min=-3, u_max=3)
