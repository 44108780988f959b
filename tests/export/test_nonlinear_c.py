"""The exported nonlinear MPC, and preview in both MPCs, against Python in float64."""

import ctypes
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from benchmarks.embedded import board
from benchmarks.nonlinear_plants import GAINS, PROBLEMS
from cstr_jax.cli import main
from cstr_jax.export.own_plant import OwnPlant
from tests.export.test_moves import (
    BAD_LIMITS,
    BAD_READING,
    LOST_SIGNAL,
    SOLVE_FAILED,
    Compiled,
)
from tests.export.test_targets import SANITIZE
from tests.export.tools import STRICT, WARNINGS, require, run
from tests.support import DATA

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
SAMPLES = np.arange(200)
FROST, FLOOR = -2.0 * (SAMPLES >= 15), np.where(SAMPLES[:61] >= 40, 0.6, -0.3)
ROOM = cj.plants.gain_lag_delay(1.0, 8.0, 2.0, disturbances={"Outside": {"gain": 1.0, "lag": 4.0}})


def listed(name, **options):
    problem = PROBLEMS[name]()
    pi = cj.PI(*GAINS[name], problem.u0, problem.limits["u_min"], problem.limits["u_max"])
    limits = {key: value for key, value in problem.limits.items() if key.startswith("z")}
    options = {"sample_time": problem.sample_time, "x0": problem.x0} | limits | options
    return cj.matched_mpc(problem.plant(), pi, **options)


def tanks(**options):
    """With fractional dead times, a time of day, and a spare sensor on the limited upper tank."""

    def drift(t, x, u, p):
        between = 0.5 * jnp.sqrt(x[0])
        inflow = u[0] + p["rain"] + 0.02 * jnp.sin(0.1 * t)
        return jnp.array([inflow - between, between - p["valve"] * jnp.sqrt(x[1])])

    plant = cj.Plant(
        drift,
        lambda t, x, u, p: 0.003 * jnp.diag(x),
        lambda t, x, p: x,
        params={"rain": 0.1, "valve": 0.5},
        measurement_cov=1e-5,
        dead_time=1.4,
        disturbance_dead_time={"rain": 0.6},
    )
    pid = cj.PID(
        0.3, 0.04, 0.3, filter_time=1.0, kaw=0.3, u_bias=0.4, u_min=0, u_max=1, pairing=[1]
    )
    options = {
        "sample_time": 1, "x0": [1, 1], "substeps": 3, "z_min": [0.6, 0.6], "z_max": [1.5, 1.6],
        "rate_max": 0.08, "measured": ["valve", "u"], "preview": ["setpoint", "rain"],
        "u_safe": 0.2, "safe_after": 4,
    } | options  # fmt: skip
    return cj.matched_mpc(plant, pid, 12, **options).replace(back_off=0.02)


def room(**options):
    model = cj.linearize(ROOM, ROOM.x_nominal, ROOM.u_nominal, 1, measured=["Outside"])
    options = {"z_min": FLOOR[:, None], "z_max": 1.5, "preview": ["setpoint", "Outside"]} | options
    pi = cj.PI(1.0, 0.1, 0.5, u_min=-1, u_max=4)
    return cj.matched_mpc(model, pi, 12, **options).replace(back_off=0.05)


def growth(**options):
    """In discrete time. Above 2, no input can hold it."""
    plant = cj.Plant(
        lambda t, x, u, p: 0.5 * x**2 + u, x_nominal=[0.0], sample_time=1, measurement_cov=1e-4
    )
    pi = cj.PI(0.3, 0.2, 0.5, u_min=-1, u_max=1)
    return cj.matched_mpc(plant, pi, 15, **{"z_max": 0.8, "process_cov": 1e-4} | options)


CASES = {
    "unstable_cstr": lambda: listed("unstable_cstr"),
    "evaporator": lambda: listed("evaporator", substeps=2),
    "tanks": tanks,
    "growth": lambda: growth(saturation="anticipate", z_min=-0.5 + 0.01 * SAMPLES[:30, None]),
    "room": room,
    "room_follow": lambda: room(saturation="follow", rate_max=0.7),
    "room_blind": lambda: room(preview=None),
}
PRECISIONS = pytest.mark.parametrize("precision", ["double", "float"])
# Of an input's range. The Gauss-Newton steps stop at a tolerance, so float may take another number.
AGREEMENT = {"double": 1e-7, "float": 5e-3}


class Foreseeing(Compiled):
    """Also `loop_step_ahead`, and the state's counters."""

    def __init__(self, mpc, folder, precision):
        self.mpc, nonlinear = mpc, hasattr(mpc, "reserve")
        extra = "int iterations(void) { return state.iterations; }\n" * nonlinear
        if nonlinear or mpc.z_min.ndim == 2:
            extra += "void set_sample(int sample) { state.sample = (unsigned long)sample; }\n"
        super().__init__(mpc, folder, precision, extra)

    def step(self, y, setpoint, measured=None, ahead=None):
        if ahead is None:
            return super().step(y, setpoint, measured)
        self.set(measured=measured)
        names = ("setpoint", "measured", "z_min", "z_max")
        rows = [np.array(ahead.get(name, []), self.real) for name in names]
        pointer, count = ctypes.c_void_p, ctypes.c_int
        kinds = (pointer, count, pointer, count, pointer, pointer, count, count)
        fields = [(f"field{k}", kind) for k, kind in enumerate(kinds)]
        (a, b, c, d), (k, m, n, o) = [each.ctypes.data for each in rows], map(len, rows)
        told = type("Told", (ctypes.Structure,), {"_fields_": fields})(a, k, b, m, c, d, n, o)
        u, signals = np.zeros(self.inputs, self.real), map(self.pointer, (y, setpoint))
        return u, self.library.loop_step_ahead(self.state, *signals, ctypes.byref(told), u.ctypes)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    require("gcc")

    @cache
    def build(case, precision="double"):
        return Foreseeing(CASES[case](), tmp_path_factory.mktemp(case), precision)

    return build


def closed_loops(c, plant, setpoints, measured=None, ahead=lambda k: (None, None), lost=None):
    """Each on its own copy of `plant`. The worst difference in input ranges, and C's statuses."""
    mpc, rng, plants = c.mpc, np.random.default_rng(0), [OwnPlant(plant), OwnPlant(plant)]
    span, errors, statuses = mpc.controller.u_max - mpc.controller.u_min, [], []
    noise = 0.003 * np.ptp(setpoints, axis=0)
    for k, setpoint in enumerate(setpoints):
        told = None if measured is None else measured[k]
        readings = [each.reading(np.zeros(0) if told is None else told) for each in plants]
        y = readings + noise * rng.normal(size=noise.size) + (lost or {}).get(k, 0)
        if k == 0:
            state = mpc.init(y[0], setpoint, plant.sample_time, plant.u, told)
            c.init(y[1], setpoint, plant.u, told)
        u, state, ok = mpc.step(state, y[0], setpoint, told, ahead(k)[0])
        u_c, status = c.step(y[1], setpoint, told, ahead(k)[1])
        assert (status == 0) == bool(ok), k
        for each, move in zip(plants, (u, u_c), strict=True):
            each.move(np.asarray(move, float))
        errors.append(np.abs(u - u_c) / span)
        statuses.append(status)
    print(f"worst difference: {np.max(errors):.1e}")
    return np.max(errors), statuses


@PRECISIONS
@pytest.mark.parametrize("name", ["unstable_cstr", "evaporator"])
def test_it_makes_pythons_moves_on_a_plant_that_differs_from_its_model(built, name, precision):
    c, problem = built(name, precision), PROBLEMS[name]()
    key, factor = problem.doubt
    other = problem.plant(**{key: problem.params[key] * factor**0.3})
    options = {"sample_time": problem.sample_time, "x0": problem.x0}
    plant = cj.matched_mpc(other, c.mpc.controller, **options).model
    worst, statuses = closed_loops(c, plant, problem.setpoint, lost={25: np.nan, 60: 9.9e37})
    assert worst < AGREEMENT[precision]
    assert {k: each for k, each in enumerate(statuses) if each} == {
        25: BAD_READING,
        60: BAD_READING,
    }


@PRECISIONS
def test_dead_times_rates_a_pid_a_spare_sensor_and_a_forecast(built, precision):
    c = built("tanks", precision)
    level = np.select([SAMPLES < 8, SAMPLES < 50, SAMPLES < 90], [1.0, 1.7, 0.5], 1.2)
    setpoints = np.column_stack([level, level])
    rain = 0.1 + 0.15 * (SAMPLES % 45 > 30)
    measured = np.column_stack([0.5 + 0.02 * (SAMPLES > 70), 0.03 * (SAMPLES > 20), rain])

    def ahead(k):
        rows = {"setpoint": setpoints[k + 1 : k + 30].copy(), "rain": rain[k + 1 : k + 8].copy()}
        if 30 <= k < 45:
            rows["z_max"] = np.array([[1.5, 1.6], [1.45, 1.55], [np.nan if k == 36 else 1.4, 1.5]])
        rows["rain"][2] += np.nan if k == 12 else 0
        rows["setpoint"][3] += np.inf if k == 14 else 0
        ignored = np.full((7, 2), np.nan)
        told = rows | {"measured": np.column_stack([ignored, rows["rain"]])}
        return (None, None) if k % 10 == 9 else (rows, told)

    lost = {18: np.array([np.nan, 0])} | dict.fromkeys(range(100, 106), np.nan)
    worst, statuses = closed_loops(c, c.mpc.model, setpoints[:130], measured, ahead, lost)
    assert worst < AGREEMENT[precision]
    assert [k for k in range(100) if statuses[k]] == [12, 14, 18, 36]
    assert set(statuses[:100]) == {0, LOST_SIGNAL}


@PRECISIONS
@pytest.mark.parametrize("case", ["room", "room_follow", "room_blind"])
def test_a_linear_mpc_looks_ahead_and_follows_a_schedule(built, case, precision):
    c, setpoints = built(case, precision), 2.0 * (SAMPLES[:, None] >= 70)
    plant = cj.matched_mpc(ROOM, c.mpc.controller, sample_time=1, measured=["Outside"]).model

    def ahead(k):
        rows = {"setpoint": setpoints[k + 1 :], "Outside": FROST[k + 1 : k + 9].copy()}
        rows["Outside"][1] += np.nan if k == 10 else 0
        if k > 75:
            rows["z_min"], rows["z_max"] = [0.0, 2.0 if k == 80 else 0.1], [1.4, 1.3, 1.2]
        return (rows, rows | {"measured": rows["Outside"]}) if c.mpc.preview else (None, None)

    worst, statuses = closed_loops(c, plant, setpoints[:100], FROST[:, None], ahead)
    assert worst < AGREEMENT[precision]
    assert np.flatnonzero(statuses).tolist() == ([10, 80] if c.mpc.preview else [])


def test_the_user_sets_the_schedules_clock_and_may_tighten_it(built):
    c = built("room")

    def move(sample, **limits):
        c.init(0, 0, 0, 0)
        c.library.set_sample(sample)
        c.set(**limits)
        u, status = c.step(0, 0, 0)
        return float(u[0]), status

    assert move(0) == move(0, z_min=-5) == (0, 0)
    assert move(2**31 - 1) == move(45) == move(45, z_min=0.3) == move(0, z_min=0.6)
    assert move(45)[0] > 1
    assert move(45, z_max=0.5) == (0, BAD_LIMITS)


def test_a_diverging_prediction_or_estimate_has_pythons_fallback(built):
    c = built("growth")
    readings = [0, 0.2, 0.7, 4, 5, *[np.nan] * 12, 0.1, 0.2, 0.1]
    state, statuses = c.mpc.init(0.0, 1.0, 1), []
    c.init(0, 1)
    for y in readings:
        u, state, ok = c.mpc.step(state, y, 1.0)
        u_c, status = c.step(y, 1)
        np.testing.assert_allclose(u_c, u, atol=1e-7)
        assert (status == 0) == bool(ok)
        statuses.append(status)
    assert {0, SOLVE_FAILED, BAD_READING | SOLVE_FAILED} <= set(statuses)


@pytest.mark.parametrize("case", ["unstable_cstr", "evaporator", "tanks"])
def test_the_replay_takes_several_gauss_newton_steps(built, case):
    folder = built(case).folder
    test = (folder / "loop_test.c").read_text()
    counting = 'printf("%d\\n", state.iterations); samples += repeats;'
    (folder / "counting.c").write_text(test.replace("samples += repeats;", counting))
    run(folder, "gcc", "-O1", "loop.c", "counting.c", "-lm", "-o", "counting")
    steps = np.array(run(folder, "./counting").splitlines()[:-1], int)
    assert (steps == 0).sum() > 20 and (steps > 0).sum() > 20 and (steps > 2).sum() > 3


@PRECISIONS
@pytest.mark.parametrize("case", CASES)
def test_it_is_clean_in_c_and_cpp_and_under_the_sanitizers(built, case, precision):
    require("clang", "g++", "nm")
    folder, sources = built(case, precision).folder, ["loop.c", "loop_test.c", "-lm", "-o", "clean"]
    for command in (["gcc", *STRICT, *SANITIZE], ["clang", *STRICT, "-O2"], ["g++", *WARNINGS]):
        run(folder, *command, *sources)
        run(folder, "./clean")
    run(folder, "gcc", "-std=c99", "-fno-pie", "-fno-stack-protector", "-c", "loop.c")
    for name, section, *_ in map(str.split, run(folder, "nm", "-P", "loop.o").splitlines()):
        assert section in "trU" or (section == "T" and name.startswith("loop_")), name
        assert "alloc" not in name


@PRECISIONS
@pytest.mark.parametrize("case", ["unstable_cstr", "evaporator", "tanks", "room"])
def test_it_passes_its_own_test_on_a_cortex_m4(built, case, precision):
    require(*board.TOOLS)
    flash, state, stack = footprint = board.footprint(built(case, precision).folder)
    print(footprint)
    assert 0 < flash < 64 * 1024 and 0 < state < 48 * 1024 and 0 < stack < 6 * 1024


@pytest.mark.parametrize(
    "make",
    [
        lambda: growth(z_max=None),
        lambda: growth(z_max=None, saturation="anticipate", preview="z_min"),
        lambda: room(z_min=None, z_max=None, preview="z_min"),
        lambda: room(z_min=None, z_max=None, preview="Outside"),
    ],
)
def test_without_output_limits(make, tmp_path):
    require("clang")
    cj.export_c(make(), tmp_path)
    run(tmp_path, "clang", *STRICT, "loop.c", "loop_test.c", "-lm")
    run(tmp_path, "./a.out")


@pytest.mark.parametrize("flags", [[], ["--pi"], ["--precision", "float"]], ids=str)
@pytest.mark.parametrize("kind", ["nonlinear", "preview"])
def test_the_command_exports_a_saved_design(kind, flags, tmp_path):
    require("gcc")
    design = DATA / f"design-format-4-{kind}.json"
    assert main(["export", str(design), "--out", str(tmp_path), *flags]) == 0
    run(tmp_path, "gcc", *STRICT, "-O2", "loop.c", "loop_test.c", "-lm")
    run(tmp_path, "./a.out")


def test_an_operation_that_c_lacks_is_refused_by_name(tmp_path):
    plant = cj.Plant(lambda t, x, u, p: u - jax.lax.bessel_i0e(x) * x, x_nominal=[1.0])
    mpc = cj.matched_mpc(plant, cj.PI(1.0, 0.1), sample_time=1, z_max=2)
    with pytest.raises(ValueError, match="bessel_i0e"):
        cj.export_c(mpc, tmp_path)
    assert not list(tmp_path.iterdir())
