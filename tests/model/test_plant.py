import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from tests.support import PI


def simulate(drift, **options):
    return cj.simulate(cj.Scenario(cj.Plant(drift, **options), 1, 0, 1, 3), PI, 0)


@pytest.mark.parametrize(
    ("drift", "error", "words"),
    [
        (lambda t, x, u, p: jnp.array([x[0], u[0]]), ValueError, r"drift.*\(1,\).*\(2,\)"),
        (lambda t, x, u, p: -x[:, None], ValueError, r"drift.*\(1, 1\)"),
        (lambda t, x, u, p: np.exp(x), TypeError, "drift.*jax.numpy"),
        (lambda t, x, u, p: math.exp(x[0]), TypeError, "drift.*jax.numpy"),
        (lambda t, x, u, p: x if x[0] > 0 else u, TypeError, "drift.*`if`.*jnp.where"),
        (lambda t, x, u, p: None, (TypeError, ValueError), "drift must return"),
        ("x + u", TypeError, "drift must be a function"),
    ],
)
def test_a_faulty_drift_is_named(drift, error, words):
    with pytest.raises(error, match=words):
        simulate(drift)


def test_a_diffusion_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"diffusion must return shape \(1, nw\)"):
        simulate(lambda t, x, u, p: -x, diffusion=lambda t, x, u, p: jnp.ones(2))


@pytest.mark.parametrize(
    ("covariance", "words"),
    [
        (-0.1, "semidefinite"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([[1e6, 0], [0, -1e-9]], "semidefinite"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        (np.nan, "finite"),
    ],
)
def test_an_invalid_covariance_is_refused(covariance, words):
    with pytest.raises(ValueError, match=f"measurement_cov must be.*{words}"):
        cj.Plant(lambda t, x, u, p: -x, measurement_cov=covariance)


def test_a_plant_that_closes_over_numpy_arrays_survives_a_change_of_precision():
    A, B = np.array([[-1.0, 0.5], [0.0, -0.25]]), np.array([0.0, 1.0])
    plant = cj.Plant(lambda t, x, u, p: A @ x + B * u[0], measurement=lambda t, x, p: x[0])
    scenario, pi = cj.Scenario(plant, [0, 0], 1, 0.5, 5), cj.PI(0.5, 0.1)
    before = cj.simulate(scenario, pi, 0)
    model = cj.linearize(plant, [0, 0], 0, 0.5)
    after = jax.jit(cj.simulate)(scenario, pi, 0)
    assert after.x.dtype == np.float32
    np.testing.assert_allclose(after.x, before.x, rtol=1e-6)
    np.testing.assert_allclose(np.diag(model.A), np.exp([-0.5, -0.125]), rtol=1e-13)


def test_parameters_that_jax_cannot_see_are_refused():
    with pytest.raises(TypeError, match="cannot see inside SimpleNamespace"):
        cj.Plant(lambda t, x, u, p: -p.k * x, params=SimpleNamespace(k=1))
