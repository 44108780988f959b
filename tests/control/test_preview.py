"""Looking ahead, in both MPCs."""

import numpy as np
import pytest

import cstr_jax as cj

ROOM = cj.plants.gain_lag_delay(
    1.0, 8.0, 2.0, disturbances={"Outside": {"gain": 1.0, "lag": 4.0}}, measurement_cov=0.0
)
MODEL = cj.linearize(ROOM, ROOM.x_nominal, ROOM.u_nominal, 1, measured=["Outside"])
PI = cj.PI(1.0, 0.1, 0.5, u_min=-1, u_max=4)
SAMPLES = np.arange(61)
FROST, FLOOR = -2.0 * (SAMPLES >= 15), np.where(SAMPLES >= 40, 0.6, -0.3)
DAY = cj.Scenario(
    ROOM, ROOM.x_nominal, 0.0, 1, 60, disturbance={"Outside": FROST}, integrator="exponential"
)
KINDS = [pytest.param(kind, marks=pytest.mark.slow) for kind in ("linear", "nonlinear")]


def made(kind="linear", **options):
    options = {"horizon": 12, "saturation": "follow", "z_min": FLOOR[:, None]} | options
    if kind == "linear":
        return cj.matched_mpc(MODEL, PI, **options)
    return cj.matched_mpc(ROOM, PI, sample_time=1, measured=["Outside"], substeps=2, **options)


def replayed(mpc, run, ahead):
    state, moves = mpc.init(run.y[0], 0.0, 1, measured=0.0), []
    for k in SAMPLES[:-1]:
        u, state, ok = mpc.step(state, run.y[k], 0.0, FROST[k], ahead(k))
        moves.append((float(u[0]), bool(ok)))
    return np.array(moves).T


@pytest.mark.parametrize("kind", KINDS)
def test_a_forecast_keeps_a_band_that_is_broken_without_it(kind):
    blind, seeing = (
        cj.simulate(DAY, made(kind, preview=names), cj.Noise()) for names in (None, ["Outside"])
    )
    for part in (slice(40), slice(40, None)):  # the frost, and then the rising limit
        assert (FLOOR - blind.z[:, 0])[part].max() > 0.3
        assert (FLOOR - seeing.z[:, 0])[part].max() == pytest.approx(0, abs=2e-3)
    assert cj.TimeOutOfRange(FLOOR - 0.01)(seeing) == 0 < cj.TimeOutOfRange(FLOOR - 0.01)(blind)
    alone, far = (
        cj.simulate(DAY, each, cj.Noise()).u
        for each in (PI, made(kind, preview=["Outside"], z_min=FLOOR - 5))
    )
    np.testing.assert_allclose(far, alone, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_by_hand_count_from_the_next_sample_and_bad_ones_are_reported(kind):
    scheduled = made(kind, preview=["Outside"])
    run = cj.simulate(DAY, scheduled, cj.Noise())
    plain = scheduled.replace(z_min=-9.0, back_off=0.1)

    def rows(k):  # of any length, since the last holds
        return {"Outside": FROST[k + 1 : max(17, k + 2)], "z_min": FLOOR[k + 1 :] - 0.1}

    u, ok = replayed(plain, run, rows)
    assert ok.all()
    np.testing.assert_allclose(u, run.u[:-1, 0], atol=5e-3)
    for name in ("Outside", "z_min"):
        u, ok = replayed(
            plain, run, lambda k, name=name: rows(k) | {name: np.nan} if k == 5 else rows(k)
        )
        assert np.isfinite(u).all() and ok.tolist() == [k != 5 for k in range(60)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_a_known_setpoint_spares_a_departure_that_would_be_needless(kind):
    # A pulse so short that the PI keeps the limit, though it would not if the setpoint stayed.
    scenario = DAY.replace(setpoint=2.0 * (SAMPLES // 2 == 5), disturbance=None)
    alone, blind, seeing = (
        cj.simulate(scenario, each, cj.Noise())
        for each in (
            PI,
            *(made(kind, z_min=None, z_max=0.6, preview=p) for p in (None, "setpoint")),
        )
    )
    assert alone.z.max() < 0.6 and np.abs(blind.u - alone.u).max() > 0.1
    np.testing.assert_allclose(seeing.u, alone.u, atol=1e-5)


def test_mistakes_are_named():
    seeing, blind = made(preview=["Outside"]), made()

    def step(mpc, ahead):
        return lambda: mpc.step(None, 0.0, 0.0, 0.0, ahead)

    mistakes = {
        "preview names 'Sun'": lambda: made(preview=["Sun"]),
        "list of names": lambda: made(preview=True),
        "a column for each": lambda: made(z_min=np.zeros((5, 2))),
        "does not look ahead": step(blind, {"Outside": [0.0]}),
        "setpoint": step(seeing, {"setpoint": [0.0]}),
        "at least one row": step(seeing, {"Outside": []}),
        "1 entries in each": step(seeing, {"Outside": np.zeros((3, 2))}),
        "must be a dict": step(seeing, [1.0]),
        "no output limit": step(seeing.replace(z_min=None), {"z_min": [0.0]}),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ValueError, TypeError), match=message):
            mistake()
