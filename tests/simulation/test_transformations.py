"""`simulate`, and controllers' own steps, under every JAX transformation and debugging switch."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cstr_jax as cj
from cstr_jax.compiler.probe import SWITCH
from tests.simulation.transformations import AT, CHECKS, MANY
from tests.support import output_of, start_python

STEPS, SUBSTEPS, SAMPLE_TIME = 5, 2, 0.5
KI, KAW, U_MAX, Z_MAX = 0.8, 0.5, 1.4, 0.6
GAIN, LAG, SIGMA, NOISE = 2.0, 2.0, 0.05, 0.02
_RANDOM = np.random.default_rng(0)
W, V = _RANDOM.normal(size=(STEPS, SUBSTEPS, 1)), _RANDOM.normal(size=(STEPS + 1, 1))
READINGS = np.array([0.0, 0.2, 0.45, 0.55, 0.5], np.float32)


def move_by_hand(kp, integral, y, predictive):
    """With a horizon of 1, the MPC cuts the PI's move to the one that ends on the limit."""
    integral += SAMPLE_TIME * KI * (1 - y)
    proposed = kp * (1 - y) + integral
    u = min(proposed, U_MAX)
    if predictive:
        pole = np.exp(-SAMPLE_TIME / LAG)
        u = min(u, (Z_MAX - pole * y) / (GAIN * (1 - pole)))
    return u, integral + SAMPLE_TIME * KAW * (u - proposed)


def loop_by_hand(predictive, kp):
    x = integral = cost = 0.0
    dt = SAMPLE_TIME / SUBSTEPS
    for k in range(STEPS):
        cost += (x - 1) ** 2
        u, integral = move_by_hand(kp, integral, x + NOISE * V[k, 0], predictive)
        for w in W[k, :, 0]:
            x += dt * (GAIN * u - x - 0.3 * x**3) / LAG + SIGMA * np.sqrt(dt) * w
    return cost + (x - 1) ** 2


def steps_by_hand(predictive, kp):
    integral = total = 0.0
    for y in READINGS:
        u, integral = move_by_hand(kp, integral, float(y), predictive)
        total += u**2
    return total


@cache
def scenario_for(kernels):
    """The switch is read when a function is traced, so each setting needs its own function."""

    def drift(t, x, u, p):
        return (p["gain"] * u - x - 0.3 * x**3) / LAG

    def diffusion(t, x, u, p):
        return jnp.full((1, 1), SIGMA)

    plant = cj.Plant(drift, diffusion, params={"gain": GAIN}, measurement_cov=NOISE**2)
    return cj.Scenario(plant, 0.0, 1.0, SAMPLE_TIME, STEPS, SUBSTEPS)


@cache
def model():
    return cj.linearize(scenario_for("1").plant, 0, 0, SAMPLE_TIME)


def controller_for(predictive, kp):
    pi = cj.PI(kp, KI, KAW, u_max=U_MAX)
    return cj.matched_mpc(model(), pi, horizon=1, z_max=Z_MAX, Gamma=1.0) if predictive else pi


def loop(kernels, predictive, kp):
    controller = controller_for(predictive, kp)
    return cj.TrackingCost()(cj.simulate(scenario_for(kernels), controller, cj.Noise(W, V)))


def steps(predictive, kp):
    controller = controller_for(predictive, kp)

    def one(state, y):
        move = controller.step(state, y, 1.0)
        return move.state, move.u

    first = controller.step(controller.init(0.0, 1.0, SAMPLE_TIME), 0.0, 1.0)
    later = jax.jit(lambda state: lax.scan(one, state, READINGS[1:])[1])(first.state)
    return (first.u**2).sum() + (later**2).sum()


def require(name, f, exact):
    model()  # on the host, before any transformation
    found, wanted = CHECKS[name](f, exact)
    np.testing.assert_allclose(np.array(found, float), wanted, rtol=2e-3, atol=1e-5)


def cases(quick=()):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in CHECKS]


@pytest.mark.parametrize("name", cases(quick=["export", "mesh_shard_map"]))
def test_a_pi_loop_with_kernels(name, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    require(name, partial(loop, "1", False), partial(loop_by_hand, False))


@pytest.mark.parametrize("name", cases())
def test_a_pi_loop_without_kernels(name, monkeypatch):
    monkeypatch.setenv(SWITCH, "0")
    require(name, partial(loop, "0", False), partial(loop_by_hand, False))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("grad_of_vmap", "export", "checkify_all", "disable_jit", "switched_precision"),
        *("mesh_grad_of_shard_map", "mesh_explicit_and_set", "strict_dtypes", "strict_ranks"),
        *("debug_nans", "debug_infs", "check_tracer_leaks"),
    ],
)
def test_the_steps_of_a_pi(name):
    require(name, partial(steps, False), partial(steps_by_hand, False))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernels"),
    [
        ("checkify_all", "1"),
        ("export", "1"),
        ("strict_dtypes", "1"),
        ("strict_ranks", "0"),
        ("mesh_shard_map", "0"),
        ("mesh_explicit_and_set", "0"),
    ],
)
def test_an_mpc_loop(name, kernels, monkeypatch):
    monkeypatch.setenv(SWITCH, kernels)
    require(name, partial(loop, kernels, True), partial(loop_by_hand, True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grad_of_vmap", "mesh_shard_map", "debug_infs"])
def test_the_steps_of_an_mpc(name):
    require(name, partial(steps, True), partial(steps_by_hand, True))


@pytest.mark.slow
def test_meshes_of_two_devices():
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    chosen = (__file__, "-q", "-k", "with_kernels and mesh_")
    assert "7 passed" in output_of(start_python(code, *chosen, JAX_NUM_CPU_DEVICES="2"))


def test_the_cases_are_what_they_claim(monkeypatch):
    """Kernels are on and off, the PI saturates for some gains only, and the MPC departs from it."""
    for kernels in "01":
        monkeypatch.setenv(SWITCH, kernels)
        text = jax.jit(partial(loop, kernels, False)).lower(AT).as_text()
        assert ("cstr_jax_" in text) == (kernels == "1")
    assert move_by_hand(MANY[0], 0, 0, False)[0] < move_by_hand(MANY[-1], 0, 0, False)[0] == U_MAX
    assert loop_by_hand(True, AT) > 1.05 * loop_by_hand(False, AT)
