"""The exported C, called through ctypes, against the Python controller in float64."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.model.measured import Measured
from tests.support import DATA, compilations

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
pytestmark = [
    pytest.mark.skipif(COMPILER is None, reason="no C compiler to build the exported code with"),
    pytest.mark.usefixtures("x64"),
]
BAD_READING, SOLVE_FAILED, LOST_SIGNAL, BAD_LIMITS = 1, 2, 4, 8
GONE_SAFE, NOT_INITIALISED = 16, 32
FIELDS = ("u_min", "u_max", "rate_min", "rate_max", "z_min", "z_max", "u_bias", "measured")


class Compiled:
    """An export as a shared library, with the interface of its header."""

    def __init__(self, controller, folder, precision="double", more_c="", **options):
        header, source, test = cj.export_c(controller, folder, precision=precision, **options)
        self.folder, self.real = folder, {"double": np.float64, "float": np.float32}[precision]
        text = header.read_text()
        self.inputs = int(text.split("#define LOOP_NU ")[1].split()[0])
        fields = (name for name in FIELDS if f" {name}[LOOP_N" in text)
        (folder / "access.c").write_text(
            f'#define main replay\n#include "{test.name}"\nloop_state state;\n'
            + "".join(f"real *{name}(void) {{ return state.{name}; }}\n" for name in fields)
            + more_c
        )
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
        command = [COMPILER, *flags, source.name, "access.c", "-lm", "-o", "loop.so"]
        subprocess.run(command, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "loop.so"))
        self.state = ctypes.byref(ctypes.c_char.in_dll(self.library, "state"))

    def pointer(self, values):
        return None if values is None else np.array(values, self.real, ndmin=1).ctypes

    def init(self, y, setpoint, u=None, measured=None):
        signals = [self.pointer(each) for each in (y, setpoint, u)]
        if measured is None:
            self.library.loop_init(self.state, *signals)
        else:
            self.library.loop_init_measured(self.state, *signals, self.pointer(measured))

    def step(self, y, setpoint, measured=None):
        if measured is not None:
            self.set(measured=measured)
        u, signals = np.zeros(self.inputs, self.real), map(self.pointer, (y, setpoint))
        return u, self.library.loop_step(self.state, *signals, u.ctypes)

    def set(self, **fields):
        for name, values in fields.items():
            values, field = np.array(values, self.real, ndmin=1), getattr(self.library, name)
            field.restype = ctypes.c_void_p
            ctypes.memmove(field(), values.ctypes, values.nbytes)


def compare(mpc, compiled, size, seed=0, samples=60, episodes=4):
    """Each in its own closed loop, from near rest to far outside the limits.

    Returns the worst difference in input ranges, and the share of moves on a limit.
    """
    model, law, rng = mpc.model, mpc.controller, np.random.default_rng(seed)
    span = np.where(np.isfinite(law.u_max - law.u_min), law.u_max - law.u_min, 1.0)
    errors, limited = [], []
    measured = None if model.measured is None else model.measured.values
    for far in np.geomspace(0.1, 30, episodes):
        start = np.linalg.pinv(model.C) @ (far * size * rng.normal(size=model.y.size))
        x, y = np.array([start, start]), model.y + model.C @ start
        u = model.u if rng.random() < 0.7 else None
        state = mpc.init(y, model.y, model.sample_time, u, measured)
        compiled.init(y, model.y, u)
        for k in range(samples):
            if k % 20 == 0:
                setpoint = model.y + size * rng.normal(size=y.size)
            readings = model.y + x @ model.C.T + 0.02 * size * rng.normal(size=y.size)
            u, state, ok = mpc.step(state, readings[0], setpoint, measured)
            u_c, status = compiled.step(readings[1], setpoint)
            assert (bool(ok), status) == (True, 0)
            u = np.asarray(u)
            x = x @ model.A.T + (np.array([u, u_c]) - model.u) @ model.B.T + model.offset
            errors.append(np.abs(u - u_c) / span)
            limited.append(np.any(np.isclose(u, law.u_min) | np.isclose(u, law.u_max)))
    return np.max(errors), np.mean(limited)


def same_moves(controller, compiled, samples, first_u=None, sample_time=0.5):
    """Feed both the same `(y, setpoint)` or `(y, setpoint, measured)`; return C's statuses."""
    y, setpoint, *measured = samples[0]
    state = controller.init(y, setpoint, sample_time, first_u, *measured)
    compiled.init(y, setpoint, first_u, *measured)
    statuses = []
    for sample in samples:
        u, state, ok = controller.step(state, *sample)
        u_c, status = compiled.step(*sample)
        np.testing.assert_allclose(u_c, u, rtol=0, atol=1e-7)
        assert (status == 0) == bool(ok)
        statuses.append(status)
    return statuses


def wandering(rest, seed=0, count=60):
    rng = np.random.default_rng(seed)
    walks = np.cumsum(0.3 * rng.normal(size=(count, 2, np.size(rest))), axis=0)
    return [list(sample) for sample in rest + walks]


def random_model(seed, outputs=2, **more):
    """Three states, and a fourth that delays the second input by a sample."""
    rng = np.random.default_rng(seed)
    A, B = np.zeros((4, 4)), np.zeros((4, 2))
    A[:3] = rng.normal(size=(3, 4))
    A[:3, :3] *= rng.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(A[:3, :3])).max()
    B[:3, 0], B[3, 1] = rng.normal(size=3), 1.0
    C, Cz = (np.pad(rng.normal(size=(rows, 3)), ((0, 0), (0, 1))) for rows in (outputs, 2))
    rest = {"u": rng.normal(size=2), "y": 10 * rng.normal(size=outputs), "z": [1.0, -2.0]}
    noise = {"process_cov": 1e-3, "measurement_cov": 1e-2}
    return cj.LinearModel(A, B, C, 0.5, Cz=Cz, **rest, **noise, **more)


def steady_gain(model):
    return model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)


def random_mpc(seed):
    """All have one shape. The slack weights go from mild to stiff, and either may be zero."""
    model, rng = random_model(seed), np.random.default_rng(seed + 1000)
    gain = np.linalg.inv(steady_gain(model))
    limits = {"u_min": model.u - 1, "u_max": model.u + 1, "rate_max": rng.uniform(0.2, 3, 2)}
    limits["rate_min"] = -limits["rate_max"]
    pi = cj.PI(0.05 * gain, 0.05 * gain, kaw=0.5, u_bias=model.u, **limits)
    weights = 10 ** rng.uniform(0, 6, 2) * [[1, 1], [1, 1], [0, 1], [1, 0]][seed % 4]
    room = rng.uniform(0.1, 1, (2, 2))
    return cj.matched_mpc(
        model, pi, 8, model.z - room[0], model.z + room[1], *weights, Gamma=np.diag(room[0])
    )


LAWS = {
    "pi": (cj.PI(1.0, 0.3, 0.5, 0.2, u_min=-1, u_max=1, rate_max=0.8), 1),
    "matrix": (cj.PI([[1, -0.2, 0], [0.3, 1, 2]], [[0.4, 0, 0], [0, 0, 0]], 1.0, u_max=1.5), 3),
    "paired_pid": (cj.PID([1, 2], 0.3, 0.5, filter_time=[0, 1], u_min=-2, pairing=[2, 0]), 3),
}


@pytest.mark.parametrize(
    "kind", ["pi", pytest.param("matrix", marks=pytest.mark.slow), "paired_pid"]
)
def test_a_law_makes_pythons_moves_and_holds_the_input_for_bad_readings(kind, tmp_path):
    law, measurements = LAWS[kind]
    compiled = Compiled(law, tmp_path, sample_time=0.5)
    samples = wandering(np.full(measurements, 300.0))
    for k, bad in {10: np.nan, 11: np.inf, 20: 9.9e37}.items():
        samples[k][0][0] = bad
    statuses = same_moves(law, compiled, samples, first_u=np.full(compiled.inputs, 0.3))
    assert [k for k, status in enumerate(statuses) if status] == [10, 11, 20]
    assert set(statuses) == {0, BAD_READING}
    overloaded_start = same_moves(law, compiled, samples[20:], np.full(compiled.inputs, 0.3))
    assert overloaded_start[:2] == [BAD_READING, 0]
    assert compiled.library.replay() == 0


def test_a_start_without_a_reading_waits_for_one_and_is_still_bumpless(tmp_path):
    compiled = Compiled(LAWS["pi"][0], tmp_path, "float", sample_time=0.5)
    assert compiled.step(0.0, 1.0) == (pytest.approx(0.2), NOT_INITIALISED)
    compiled.init(np.nan, 1.0, u=0.25)
    assert compiled.step(np.nan, 1.0) == (0.25, BAD_READING)
    assert compiled.step(0.4, 1.0) == (pytest.approx(0.25), 0)
    for nonsense in ({"u_min": 2.0}, {"u_min": np.nan}, {"u_min": -1, "rate_min": 0.1}):
        compiled.set(**nonsense)
        assert compiled.step(0.0, 1.0) == (pytest.approx(0.25), BAD_LIMITS)


def feedback_mpc(**options):
    A, B = [[1.0, 0.5], [0.0, 0.9]], [[0.1], [0.5]]
    model = cj.LinearModel(A, B, np.eye(2), 0.5, x=[3.0, 0.0], u=1.0, offset=[0.0, 0.01])
    options = {"u_min": 0, "u_max": 2, "Gamma": 1.0} | options
    return cj.matched_mpc(model, [[0.6, 1.0]], 6, z_max=[3.5, 0.4], **options)


SAFE = {"u_safe": 0.1, "safe_after": 2.0}
RUNNING = {
    "pid": lambda: LAWS["paired_pid"][0].replace(ki=[0.3, 0.0], rate_max=4.0, **SAFE),
    "mpc": lambda: random_mpc(0).replace(u_safe=random_model(0).u - 0.5, safe_after=2.0),
    "feedback": lambda: feedback_mpc(estimator="kalman", **SAFE),
}


@pytest.mark.parametrize(
    "kind", ["pid", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("mpc", "feedback"))]
)
def test_the_safe_input_and_a_new_bias_are_pythons(kind, tmp_path):
    controller = RUNNING[kind]()
    law = getattr(controller, "controller", controller)
    rest = np.full(3, 300.0) if kind == "pid" else controller.model.y
    compiled, samples = Compiled(controller, tmp_path, sample_time=0.5), wandering(rest)
    assert compiled.step(*samples[0]) == (
        pytest.approx(law.u_safe + 0 * law.u_bias),
        NOT_INITIALISED,
    )
    for k in (10, 11, 12, *range(20, 30)):
        samples[k][0][0] = 9.9e37 if k % 3 else np.nan
    statuses = same_moves(controller, compiled, samples)
    assert statuses[9:14] == [0, *[BAD_READING] * 3, 0]
    assert statuses[20:31] == [BAD_READING] * 3 + [BAD_READING + GONE_SAFE] * 7 + [0]
    assert compiled.library.replay() == 0

    state = controller.init(rest, rest, 0.5)
    compiled.init(rest, rest)
    for k, sample in enumerate(wandering(rest, seed=1, count=20)):
        if k % 8 == 2:
            bias = law.u_bias + np.linspace(0.3, -0.2, compiled.inputs) * np.cos(k)
            controller = controller.replace(u_bias=bias)
            compiled.set(u_bias=bias)
        u, state, _ = controller.step(state, *sample)
        assert compiled.step(*sample) == (pytest.approx(np.asarray(u), abs=1e-6), 0)


def test_a_sensor_that_is_dead_from_the_start_and_a_lost_bias_go_safe(tmp_path):
    compiled = Compiled(LAWS["pi"][0].replace(**SAFE), tmp_path, sample_time=0.5)
    for y, bias in [(np.nan, 0.2), (0.0, np.nan)]:
        compiled.init(np.nan, 1.0, u=0.4)
        compiled.set(u_bias=bias)
        moves = [compiled.step(y, 1.0) for _ in range(4)]
        assert moves[2:] == [(0.4, BAD_READING), (0.1, BAD_READING + GONE_SAFE)]
        compiled.set(u_bias=0.2)
        assert compiled.step(0.0, 1.0) == (pytest.approx(0.1), 0)


def test_the_exported_test_notices_another_gain(tmp_path):
    _, source, test = cj.export_c(LAWS["pi"][0], tmp_path, sample_time=0.5)
    source.write_text(source.read_text().replace("ki[1 * 1] = {0.3}", "ki[1 * 1] = {0.3001}"))
    subprocess.run([COMPILER, source, test, "-lm", "-o", tmp_path / "test"], check=True)
    done = subprocess.run([tmp_path / "test"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "FAILED" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["", "-pid", "-matrix"])
def test_a_released_design_makes_pythons_moves(suffix, tmp_path):
    design = cj.load_design(DATA / f"design-format-1{suffix}.json")
    for precision, tolerance in {"double": 1e-6, "float": 5e-3}.items():
        compiled = Compiled(design, tmp_path / precision, precision)
        error, limited = compare(design.mpc, compiled, size=1.0)
        assert error < tolerance
        assert limited > 0
        assert compiled.library.replay() == 0


@pytest.mark.slow
def test_an_mpc_follows_new_limits_and_forgets_bad_readings(tmp_path):
    mpc = random_mpc(0)
    compiled, model = Compiled(mpc, tmp_path), mpc.model
    samples = wandering(model.y)
    samples[10][0][1], samples[20][0][0], samples[30][1][0] = np.nan, 9.9e37, np.nan
    statuses = same_moves(mpc, compiled, samples, model.u)
    assert {k: s for k, s in enumerate(statuses) if s} == dict.fromkeys([10, 20, 30], BAD_READING)

    changes = {
        10: {"u_min": model.u + 0.8},
        20: {"z_max": np.full(2, np.inf), "u_min": model.u - 2},
        30: {"rate_min": [-0.1, -np.inf], "z_min": model.z},
    }
    state = mpc.init(model.y, model.y, 0.5)
    compiled.init(model.y, model.y)
    for k, sample in enumerate(wandering(model.y, seed=1, count=40)):
        if k in changes:
            mpc = mpc.replace(**changes[k])
            compiled.set(**changes[k])
        u, state, _ = mpc.step(state, *sample)
        assert compiled.step(*sample) == (pytest.approx(np.asarray(u), abs=1e-6), 0)


@pytest.mark.slow
def test_a_failed_solve_gives_the_laws_move_within_the_hard_limits(tmp_path):
    mpc = random_mpc(0)
    with pytest.MonkeyPatch.context() as patch:
        # Only the C is starved of pivots, which spares compiling another Python step.
        patch.setattr("cstr_jax.export.tables.most_pivots", lambda mpc: 0)
        compiled = Compiled(mpc, tmp_path / "mpc")
    law = Compiled(mpc.controller, tmp_path / "law", sample_time=0.5)
    for each in (compiled, law):
        each.init(mpc.model.y, mpc.model.y)
    statuses = set()
    for sample in wandering(mpc.model.y):
        (u, status), (expected, _) = compiled.step(*sample), law.step(*sample)
        np.testing.assert_allclose(u, expected, atol=1e-12)
        statuses.add(status)
    assert SOLVE_FAILED in statuses


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6])
def test_an_mpc_of_a_random_plant_makes_pythons_moves(seed, tmp_path):
    mpc = random_mpc(seed)
    compiled = Compiled(mpc, tmp_path)
    assert compare(mpc, compiled, size=2.0, seed=seed)[0] < 1e-6
    assert compiled.library.replay() == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_an_mpc_that_follows_its_laws_clipping_makes_pythons_moves(seed, tmp_path):
    mpc = random_mpc(seed)
    wider = {"z_min": mpc.z_min - 2, "z_max": mpc.z_max + 2, "Gamma": [[1, 0.4], [0.4, 0.5]]}
    law = mpc.controller.replace(u_min=mpc.model.u - 0.3, rate_max=[0.1, 1], rate_min=[-1, -0.1])
    mpc = mpc.replace(saturation="follow", controller=law, **wider)
    compiled = Compiled(mpc, tmp_path / "follow")
    difference, on_a_limit = compare(mpc, compiled, size=2.0, seed=seed)
    assert difference < 1e-6 and on_a_limit > 0.1
    assert compiled.library.replay() == 0

    free = Compiled(mpc.replace(z_min=None, z_max=None), tmp_path / "free")
    assert set(same_moves(law, free, wandering(mpc.model.y))) == {0}


@pytest.mark.slow
def test_measured_disturbances_and_a_spare_sensor(tmp_path):
    rng = np.random.default_rng(0)
    effects = (0.1 * rng.normal(size=(rows, 3, 2)) for rows in (4, 3, 2))
    measured = Measured(("feed", "*/ draught"), (1, 1), np.array([5.0, -1.0]), *effects)
    model = random_model(0, outputs=3, measured=measured)
    gains = 0.02 / steady_gain(model)[[2, 0], [0, 1]]
    limits = {"u_bias": model.u, "u_min": model.u - 1, "u_max": model.u + 1}
    pid = cj.PID(gains, 0 * gains, gains, filter_time=1.0, pairing=[2, 0], **limits)
    mpc = cj.matched_mpc(model, pid, 6, z_max=model.z + 0.2, Gamma=np.eye(2))
    compiled = Compiled(mpc, tmp_path)
    samples = [[*each, measured.values + rng.normal(size=2)] for each in wandering(model.y)]
    samples[0][0][1], samples[10][0][1], samples[20][2][0] = np.nan, 9.9e37, np.nan
    statuses = same_moves(mpc, compiled, samples, model.u)
    assert {k: s for k, s in enumerate(statuses) if s} == dict.fromkeys([0, 10, 20], LOST_SIGNAL)
    assert compiled.library.replay() == 0


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "alone"), [("auto", False), ("kalman", True)])
def test_state_feedback_alone_and_in_an_mpc(estimator, alone, tmp_path):
    mpc = feedback_mpc(estimator=estimator)
    model = mpc.model
    controller = mpc.controller if alone else mpc
    compiled = Compiled(controller, tmp_path)
    assert not any(same_moves(controller, compiled, wandering(model.y), first_u=[1.2]))
    assert compiled.library.replay() == 0


@pytest.mark.slow
def test_single_precision_is_not_trusted_with_small_changes_of_a_large_reading(tmp_path):
    mpc = random_mpc(0)
    far_from_zero = cj.matched_mpc(
        mpc.model.replace(y=mpc.model.y + 1e7),
        mpc.controller,
        8,
        *(mpc.z_min, mpc.z_max, mpc.slack_quadratic, mpc.slack_linear),
        Gamma=mpc.Gamma,
    )
    with pytest.warns(UserWarning, match="single precision cannot serve"):
        compiled = Compiled(far_from_zero, tmp_path, "float")
    assert "WARNING: single precision" in (tmp_path / "loop.h").read_text()
    assert compiled.library.replay() != 0


def test_a_wait_that_cannot_be_counted_is_refused(tmp_path):
    with pytest.raises(ValueError, match="more than 2,000,000,000 samples"):
        cj.export_c(cj.PI(1.0, u_safe=0, safe_after=1e9), tmp_path, sample_time=0.1)


@pytest.mark.slow
def test_an_export_compiles_three_programs_and_other_gains_none(tmp_path):
    law = cj.PI(np.ones(7), 0.3, u_min=-3, u_max=3)  # a size that no other test has compiled
    cj.export_c(cj.PI(1.0, 0.3), tmp_path, sample_time=0.5)  # XLA's options are tried only once
    with compilations() as first:
        cj.export_c(law, tmp_path, sample_time=0.5)
    with compilations() as second:
        cj.export_c(law.replace(ki=0.2), tmp_path, sample_time=0.25)
    assert (len(first), len(second)) == (3, 0)
