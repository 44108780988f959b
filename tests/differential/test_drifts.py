"""Random drifts, and some that were once simulated wrongly, mean what they mean in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cstr_jax.compiler.probe import SWITCH
from tests.differential.compare import CHECKS, Pack
from tests.differential.direct import by_coverage
from tests.differential.programs import FAMILIES, program_of, random_points, random_program


def require_agreement(family, x64, checks, count, chosen=()):
    rng = np.random.default_rng([list(FAMILIES).index(family), x64])
    sources = [*map(program_of, chosen), *(random_program(rng, family, 2) for _ in range(count))]
    with jax.enable_x64(x64):
        points = list(random_points(rng, 4))
        packs = [Pack(some, family) for some in by_coverage(sources) if some]
        for pack in packs:
            pack.compare(points, checks)
    assert not (failures := [each for pack in packs for each in pack.failures]), "\n".join(failures)
    assert sum(pack.tally[checks[0]] for pack in packs) >= len(sources)


@pytest.mark.parametrize("kernels", ["1", "0"])
def test_values_in_float32(kernels, monkeypatch):
    monkeypatch.setenv(SWITCH, kernels)
    chosen = ["x.at[0].apply(jnp.tanh)", "jnp.sqrt(1 - x / a)", "jnp.eye(3) @ jnp.log(x)"]
    require_agreement("no derivative", False, ["simulate"], 3, [*chosen, "jnp.sqrt(1 - x / h)"])


def test_linearization_in_float32():
    require_agreement("general", False, ["linearize"], 4, ["x.at[i].add(x) * (i + 1)"])


@pytest.mark.slow
def test_monte_carlo_and_derivatives_in_float64():
    checks = ["monte_carlo", "grad", "linearize"]
    require_agreement("elementwise", True, checks, 2, ["x.max() * x"])


@pytest.mark.slow
@pytest.mark.parametrize(("family", "x64"), [("smooth", False), ("reverse only", True)])
@pytest.mark.parametrize("kernels", ["1", "0"])
def test_every_path(family, x64, kernels, monkeypatch):
    monkeypatch.setenv(SWITCH, kernels)
    require_agreement(family, x64, CHECKS, 2)


def test_a_difference_is_noticed_and_its_program_is_printed():
    class Skewed(Pack):
        def drift(self, t, state, u, p):
            return super().drift(t, state, u, p) * jnp.where(p["live"][2], 1.01, 1)

    pack = Skewed([program_of(line) for line in ("x", "-x", "2 * x")], "smooth")
    pack.compare(list(random_points(np.random.default_rng(0), 1)), ["linearize"])
    assert pack.failures and all("v0 = 2 * x" in failure for failure in pack.failures)
