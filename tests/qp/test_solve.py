"""The solver, through the MPC, against DAQP on a formulation that shares no code with it."""

import control
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.condensed import CondensedMPC
from benchmarks.problems import first_moves
from cstr_jax.paper import setup
from tests.support import paper_pi

KINDS = ("plain", "unstable", "repeated output", "equal outputs", "equal inputs", "twin inputs")


def random_mpc(random, kind, states, inputs, horizon, rate_max=None, **options):
    A, B = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    # Over a long horizon, a faster escape would overflow any solver's tolerance.
    radius = 1 + min(0.2, 2 / horizon) if kind == "unstable" else random.uniform(0.5, 0.99)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    Cz, u_min, u_max = random.normal(size=(2, states)), -np.ones(inputs), np.ones(inputs)
    z_min, z_max = -random.uniform(0.2, 2, 2), random.uniform(0.2, 2, 2)
    if kind == "repeated output":
        Cz[1], z_min[1], z_max[1] = Cz[0], z_min[0], z_max[0]
    if kind == "equal outputs":
        z_min[0] = z_max[0]
    if kind == "equal inputs" and inputs > 1:
        u_min[0] = u_max[0] = 0
    if kind == "twin inputs":
        B[:, -1] = B[:, 0]
    spread = random.normal(size=(inputs, inputs))
    return cj.matched_mpc(
        cj.LinearModel(A, B, np.eye(states), 1.0, Cz=Cz),
        control.dlqr(A, B, np.eye(states), np.eye(inputs))[0],
        horizon,
        z_min,
        z_max,
        slack_quadratic=10 ** random.uniform(0, 4),
        slack_linear=random.choice([0, 1, 1e3]),
        Gamma=spread @ spread.T + np.eye(inputs),
        u_min=u_min,
        u_max=u_max,
        rate_max=rate_max,
        **options,
    )


def assert_matches_daqp(mpc, states, span, tolerance=1e-6):
    moves, ok = first_moves(mpc, states)
    oracle = CondensedMPC(mpc)
    wanted = np.array([oracle.solve(state) for state in states])
    solved = np.isfinite(wanted).all(axis=1)
    assert ok.all() and solved.mean() > 0.9
    np.testing.assert_allclose(moves[solved], wanted[solved], rtol=0, atol=tolerance * span)
    return np.abs(moves - oracle.u_rest + states @ oracle.K.T).max(axis=1) > 1e-3 * span


@pytest.mark.parametrize(
    ("states", "inputs", "horizon", "rate_max"),
    [(2, 2, 1, None), (4, 3, 7, 0.4), (3, 2, 30, None), (2, 1, 100, None)],
)
@pytest.mark.slow
def test_random_plants(x64, states, inputs, horizon, rate_max):
    random, departed = np.random.default_rng(horizon), []
    for kind in KINDS * (1 if horizon > 10 else 4):
        mpc = random_mpc(random, kind, states, inputs, horizon, rate_max)
        x = random.normal(size=(24, states)) * np.geomspace(0.05, 20, 24)[:, None]
        departed.append(assert_matches_daqp(mpc, x, span=2))
    assert 0.3 < np.mean(departed) < 0.99


def reactor_states(count):
    random = np.random.default_rng(0)
    kelvin = random.normal(size=count) * random.choice([1, 5, 60], count)
    return np.column_stack([0.105 * kelvin, random.normal(0, 3e-3, count)])


@pytest.mark.parametrize("gains", ["Φ1", "Φ2"])
def test_the_reactor_near_and_far_from_its_limits(x64, gains):
    departed = assert_matches_daqp(setup.mpc(paper_pi(gains)), reactor_states(1000), 1 / 60)
    assert departed.mean() > 0.3


def test_the_reactor_in_a_float32_session():
    assert_matches_daqp(setup.mpc(paper_pi("Φ2")), reactor_states(1000), 1 / 60, 5e-4)


@pytest.mark.slow
def test_qpax_gives_the_same_moves(x64):
    mpc = setup.mpc(paper_pi("Φ2")).replace(solver="qpax")
    assert assert_matches_daqp(mpc, reactor_states(64), 1 / 60).mean() > 0.3


def test_at_the_iteration_limit_the_law_is_applied_within_its_limits_and_flagged(x64):
    mpc, states = setup.mpc(paper_pi("Φ2")), reactor_states(1000)
    moves, ok = first_moves(mpc.replace(max_iterations=1), states)
    law = np.clip(setup.FLOW - states @ CondensedMPC(mpc).K.T, 0, setup.MOST_FLOW)
    assert 0.05 < ok.mean() < 0.95
    np.testing.assert_allclose(moves[~ok], law[~ok], atol=1e-12)
    np.testing.assert_allclose(moves[ok], first_moves(mpc, states)[0][ok], atol=1e-9)
    np.testing.assert_array_equal(
        first_moves(mpc.replace(max_iterations=1), states[::-1])[1], ok[::-1]
    )


@pytest.mark.slow
def test_a_batch_may_be_empty():
    assert first_moves(setup.mpc(paper_pi("Φ2")), np.zeros((0, 2)))[0].shape == (0, 1)
