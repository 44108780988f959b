"""The routine against the solver that XLA runs, and against the KKT check, on random QPs."""

import ctypes
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks import problems
from cstr_jax.compiler import native
from cstr_jax.compiler.float64 import Wide
from cstr_jax.compiler.routines import routine_source
from cstr_jax.qp.certificate import is_optimal
from cstr_jax.qp.definition import QP, with_plan
from cstr_jax.qp.in_kernels import in_order, solve_in_a_kernel
from cstr_jax.qp.native import workspace
from cstr_jax.qp.native.lanes import solve_lanes
from cstr_jax.qp.warm_batch import Method, solve_by_xla
from cstr_jax.qp.working_set import Rows

pytestmark = pytest.mark.skipif(native.this_processor() is None, reason="there are no kernels")
VARIABLES, SOFT, PARAMETERS = 9, 18, 3
METHOD = Method(2, SOFT, "active_set", 1000, False, range(1, 4), with_sensitivity=True)


def random_qp(rng, variables=VARIABLES, soft=SOFT):
    """Causal rows, of which some repeat, are equalities, have no limit or have stiff penalties."""
    hard = np.tril(rng.normal(size=(variables, variables)) / 4, -1) + np.eye(variables)
    G = np.vstack([hard, rng.normal(size=(soft, variables)) * np.tri(soft, variables, -2)])
    F = rng.normal(size=(len(G), PARAMETERS))
    lower, upper = -rng.uniform(0.2, 2, len(G)), rng.uniform(0.2, 2, len(G))
    lower[rng.random(len(G)) < 0.3], upper[rng.random(len(G)) < 0.3] = -np.inf, np.inf
    linear = np.append(np.full(variables, np.inf), rng.choice([0.0, 1.0, 1e3, 1e6], soft))
    quadratic = np.append(np.zeros(variables), rng.choice([0.0, 1.0, 1e4], soft))
    quadratic[(linear == 0) & (quadratic == 0)] = 1e6
    parts = [G, F, lower, upper, linear, quadratic]
    if rng.random() < 0.5:
        for part in parts:
            part[-1] = part[-2]
    if rng.random() < 0.5:
        lower[-3] = upper[-3] = 0.3
    return QP(*parts)


def random_thetas(rng, count, size=PARAMETERS):
    """In clusters, so that sets repeat, and of all sizes."""
    centres = rng.normal(size=(12, size)) * np.geomspace(0.01, 30, 12)[:, None]
    return centres[rng.integers(12, size=count)] * rng.uniform(0.7, 1.3, (count, size))


@partial(jax.jit, static_argnums=2)
def in_kernels(qp, thetas, axis=None):
    return jax.vmap(lambda q, t: solve_in_a_kernel(METHOD, Wide(q, None), t, None), (axis, 0))(
        qp, thetas
    )


@jax.jit
def by_xla(qp, thetas):
    return jax.vmap(lambda t: solve_by_xla(METHOD, Wide(qp, None), t, None, None))(thetas)


@jax.jit
def certified(qp, thetas, optimum):
    qp = with_plan(qp, thetas)
    return jax.vmap(partial(is_optimal, Rows.of(qp)))(thetas @ qp.F.T, *optimum[:2])


@pytest.mark.parametrize(
    "size", [PARAMETERS, pytest.param(PARAMETERS + VARIABLES, marks=pytest.mark.slow)]
)
def test_answers_pass_the_kkt_check_and_are_those_of_xla(x64, size):
    rng, same_slopes = np.random.default_rng(size), []
    for _ in range(40):
        qp, thetas = random_qp(rng), random_thetas(rng, 200, size)
        found, wanted = in_kernels(qp, thetas), by_xla(qp, thetas)
        assert found.certified.all() and certified(qp, thetas, found.sensitivity).all()
        scale = 1 + np.abs(wanted.sensitivity.w).max(axis=1, keepdims=True)
        np.testing.assert_allclose(found.leading / scale, wanted.leading / scale, atol=1e-7)
        np.testing.assert_array_equal(found.sides, wanted.sides)
        slopes = [each.sensitivity.adjoint[..., VARIABLES:] @ qp.F for each in (found, wanted)]
        same_slopes.append(np.isclose(*slopes, atol=1e-6).all(axis=(1, 2)))
    assert np.all(same_slopes)


def test_a_lane_does_not_depend_on_the_others_or_on_their_qps(x64):
    rng = np.random.default_rng(1)
    qps, thetas = [random_qp(rng) for _ in range(5)], random_thetas(rng, 200)
    together = [in_kernels(qp, thetas).leading for qp in qps]
    np.testing.assert_allclose(
        in_kernels(qps[0], thetas[::-1]).leading[::-1], together[0], atol=1e-9
    )
    each = in_kernels(jax.tree.map(lambda *parts: np.stack(parts), *qps), thetas[:5], 0).leading
    np.testing.assert_allclose(each, [found[i] for i, found in enumerate(together)], atol=1e-9)


def test_what_cannot_be_solved_is_flagged_and_harms_no_other_lane(x64):
    rng = np.random.default_rng(2)
    qp, thetas = random_qp(rng), random_thetas(rng, 200)
    # Two hard rows that contradict each other where theta[0] > 1.
    qp.G[1], qp.F[:2], qp.lower[:2], qp.upper[:2] = (
        qp.G[0],
        [[1, 0, 0], [0, 0, 0]],
        (-np.inf, 0),
        (1, np.inf),
    )
    thetas[:4, 1] = np.nan, np.inf, -np.inf, 1e308
    found, solvable = in_kernels(qp, thetas), (thetas[:, 0] < 1) & (np.arange(200) >= 4)
    assert 20 < solvable.sum() < 190
    np.testing.assert_array_equal(found.certified, solvable)
    assert not found.leading[~solvable].any()


@pytest.mark.parametrize(("variables", "soft"), [(1, 3), (8, 8), (33, 70)])
def test_a_full_table_starts_again_and_stays_inside_its_memory(monkeypatch, variables, soft):
    monkeypatch.setattr(workspace, "_TABLE_WORDS", 0)
    rng, rows, lanes = np.random.default_rng(3), variables + soft, 300
    qp, thetas = random_qp(rng, variables, soft), rng.normal(0, 5, (PARAMETERS, lanes))
    entry, words = workspace.words_needed(variables, rows, PARAMETERS, 1)
    sizes = {"variables": variables, "rows": rows, "parameters": PARAMETERS, "theta": PARAMETERS}
    sizes |= {"leading": 1, "max_pivots": 5000, "adjoints": 1, "largest_entry": entry}
    sizes = np.array(in_order(**sizes, words=words))
    memory, needed = np.full(words + 4096, np.nan), np.ones(1)
    answers, optimum = np.empty((2, lanes)), np.empty((2, variables + rows, lanes))
    layouts = [(part, 1, 0, 0, 1) for part in qp] + [(thetas, lanes, 1, 0, 0), (needed, 1, 0, 0, 1)]
    layouts += [(result, lanes, 1, 0, 0) for result in (answers, optimum)]
    arrays, memory[0] = np.array([(a.ctypes.data, *rest) for a, *rest in layouts]), 0
    address = native._routine_address(routine_source(solve_lanes).name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)(address)
    routine(memory.ctypes.data, lanes, sizes.ctypes.data, arrays.ctypes.data)
    assert answers[0].all() and np.isnan(memory[words:]).all()
    with jax.enable_x64():
        assert certified(qp, thetas.T, np.split(optimum[0].T, [variables], axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("saturation", ["anticipate", "follow"])
def test_a_closed_loop_is_one_kernel_and_gives_the_runs_of_xla(monkeypatch, saturation):
    scenario, mpc = problems.tanks()
    scenario, mpc = scenario.replace(steps=60), mpc.replace(saturation=saturation, u_max=3.3)
    assert set(cj.execution_path(scenario, mpc).values()) == {"kernel"}
    assert "qpax" in cj.execution_path(scenario, mpc.replace(solver="qpax"))["controller"]

    def costs(runs):
        return cj.monte_carlo(scenario, mpc, lambda run: jnp.abs(run.u).sum(), 0, runs).values

    found = costs(600)
    np.testing.assert_allclose(costs(7), found[:7], rtol=1e-6)
    monkeypatch.setenv("CSTR_JAX_KERNELS", "0")
    jax.clear_caches()
    np.testing.assert_allclose(found, costs(600), rtol=1e-5)
    jax.clear_caches()


def test_a_lane_inherits_no_rounding_from_huge_multipliers(x64):
    rng = np.random.default_rng(4)
    for _ in range(10):
        qp, thetas = random_qp(rng), random_thetas(rng, 200)
        qp.linear[VARIABLES:] = qp.quadratic[VARIABLES:] = 1e14
        forwards, backwards = (in_kernels(qp, each) for each in (thetas, thetas[::-1]))
        both = forwards.certified & backwards.certified[::-1]
        assert both.mean() > 0.9
        w, other = forwards.sensitivity.w[both], backwards.sensitivity.w[::-1][both]
        assert (np.abs(w - other).max(axis=1) <= 1e-6 * np.abs(w).max(axis=1)).all()
