import jax
import jax.numpy as jnp
import pytest

from cstr_jax.qp.certificate import is_optimal
from cstr_jax.qp.definition import QP
from cstr_jax.qp.working_set import Rows


@pytest.mark.parametrize(
    ("w", "multiplier", "optimal"),
    [
        ([-1, -2], [1, 2], True),
        ([-1, -2], [1, 2.001], False),  # not stationary
        ([-0.999, -2], [0.999, 2], False),  # breaks the hard row
        ([-1.001, -2], [1.001, 2], False),  # pushes on a row that has room
        ([-1, -3], [1, 3], False),  # takes no slack where slack is cheaper
        ([jnp.nan, -2], [1, 2], False),
    ],
)
def test_only_the_optimum_is_certified(x64, w, multiplier, optimal):
    # w0 <= -1 is hard. w1 <= -3 costs e + e²/2, so that w1 = -(1 + e) = -3 + e gives e = 1.
    limits = jnp.full(2, -jnp.inf), jnp.array([-1.0, -3.0])
    qp = QP(jnp.eye(2), jnp.zeros((2, 1)), *limits, jnp.array([jnp.inf, 1]), jnp.array([0, 0.5]))
    answer = jnp.array(w, float), jnp.array(multiplier, float)
    assert jax.jit(is_optimal)(jax.jit(Rows.of)(qp), jnp.zeros(2), *answer) == optimal
