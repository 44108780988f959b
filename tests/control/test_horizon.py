from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest

import cstr_jax as cj
from cstr_jax.control.horizon import samples_to_reach
from tests.support import lag_mpc


def delayed(pole=0.9):
    """A lag behind a line of 8 samples. The outputs are the lag and the line's third cell."""
    A = np.eye(9, k=-1)
    A[8, 8] = pole
    return cj.LinearModel(A, np.eye(9)[0], np.eye(9), 1.0, Cz=np.eye(9)[[8, 2]])


def mpc_of(model, horizon, **limits):
    return cj.matched_mpc(model, np.zeros((1, len(model.A))), horizon, Gamma=1.0, **limits)


@pytest.mark.parametrize("pole", [0.9, 1.0, 30.0])
def test_the_first_response_is_found_in_any_coordinates_and_units(pole):
    model = delayed(pole)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
    turned = cj.LinearModel(
        turn @ model.A @ turn.T, 1e-12 * turn @ model.B, np.eye(9), 1.0, Cz=model.Cz @ turn.T
    )
    assert list(samples_to_reach(model)) == [9, 3]
    assert pole > 1 or list(samples_to_reach(turned)) == [9, 3]


def test_a_limit_out_of_reach_is_named_once():
    with pytest.warns(UserWarning, match=r"z\[0\].*horizon=8.*at least 9") as said:
        mpc = mpc_of(delayed(), 8, z_max=1)
    assert len(said) == 1 and said[0].filename == __file__
    mpc.replace(gain=np.full((1, 9), 0.01), z_max=2)
    jax.eval_shape(lambda limit: mpc.replace(z_max=limit, horizon=2), 1.0)
    enough, elsewhere = mpc.replace(horizon=9), mpc_of(delayed(), 8, z_max=[None, 1])
    for mpc, change in ((enough, {"horizon": 5}), (elsewhere, {"z_min": 0})):
        with pytest.warns(UserWarning, match="at least 9"):
            mpc.replace(**change)


def test_a_limit_that_no_input_reaches_is_named():
    model = cj.LinearModel(0.5 * np.eye(2), [1, 0], np.eye(2), 1.0)
    with pytest.warns(UserWarning, match=r"z\[1\].*at any horizon"):
        mpc_of(model, 5, z_max=1)


def test_an_absurd_horizon_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="horizon is 1,000,000, and the limit is"):
        lag_mpc(horizon=1_000_000)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1e9, total=1e9))
    with pytest.raises(ValueError, match="horizon=9000 would need .* GB"):
        lag_mpc().replace(horizon=9000)
