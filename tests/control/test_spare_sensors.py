import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.simulation.preflight import inspected

PI = cj.PI(1.0, 0.04, 0.1, u_min=-5, u_max=5, pairing=[1])


def jacketed():
    """Measurement 0 is a quick jacket. The loop is on the slow vessel inside it."""
    return cj.Plant(
        lambda t, x, u, p: jnp.array([(u[0] - x[0]) / 4, (x[0] - x[1]) / 30]), measurement_cov=1e-6
    )


def mpc_of(plant, **options):
    return cj.matched_mpc(cj.linearize(plant, [0, 0], 0, 1), PI, 10, Gamma=1, **options)


@pytest.mark.slow
def test_a_spare_sensors_limit_is_kept_under_a_load_that_it_sees_first():
    plant, load = jacketed(), {"u": 1.0 * (np.arange(101) >= 5)}
    scenario = cj.Scenario(plant, [0, 0], 0, 1, 100, disturbance=load)
    mpc = mpc_of(plant, z_max=[0.5, None], disturbance_cov=[1, 1e-6])
    pi, near, far = (
        cj.simulate(scenario, each, 0) for each in (PI, mpc, mpc.replace(z_max=[9, None]))
    )
    assert near.ok and pi.z[:, 0].max() > 0.7
    assert near.z[:, 0].max() == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(far.u, pi.u, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, 9.9e37])
def test_without_its_spare_sensor_the_mpc_goes_on_from_the_model(bad):
    mpc = mpc_of(jacketed(), z_max=[0.5, None], estimator="kalman")
    x, state, jacket = np.zeros(2), mpc.init([bad, 0], [7, 0.48], 1), []
    for k in range(40):
        lost = k < 35
        u, state, ok = mpc.step(state, [bad if lost else x[0], x[1]], [7, 0.48])
        assert ok == (not lost)
        x = mpc.model.A @ x + mpc.model.B @ np.asarray(u)
        jacket.append(x[0])
    assert max(jacket) == pytest.approx(0.5, abs=1e-4)
    held = mpc.step(state, [x[0], bad], [7, 0.48])
    assert not held.ok and held.u == u


def test_a_noisy_spare_sensor_counts_for_less():
    model = cj.LinearModel(0.9, 0.1, [[1], [1]], 1, process_cov=1e-2, measurement_cov=[1, 1e-4])
    gain = cj.matched_mpc(model, PI, Gamma=1).estimator.gain
    assert abs(gain[0, 0]) < 0.01 * gain[0, 1]


def test_the_warning_of_a_cancelled_action_looks_at_the_paired_error():
    p = PI.replace(ki=0)
    inspected(cj.Scenario(jacketed(), [0, 0], [1, 0], 1, 5, u0=0), p)
    with pytest.warns(UserWarning, match="cancels the proportional action"):
        inspected(cj.Scenario(jacketed(), [0, 0], [0, 1], 1, 5, u0=0), p)
