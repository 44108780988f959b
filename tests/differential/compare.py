"""Compare the public interface with plain JAX, on many small programs packed into one plant.

The first three states stand still and are every program's `x`. The others form a few slots. A
program drives one slot from zero for one time unit, so that it ends at the program's value. The
parameter `live` picks the programs that do so, and changing it compiles nothing.
"""

import warnings
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import cache
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import cstr_jax as cj
from cstr_jax.compiler import kernels
from tests.differential.direct import LITERAL, QUICK, WEIGHTS, by_coverage, kernels_only
from tests.differential.programs import FAMILIES, WIDTH, as_function

MOST_PROGRAMS = 40
SLOTS = 2  # each state costs compile time
CHECKS = ("simulate", "monte_carlo", "grad", "linearize", "tuner")


class Weighted(eqx.Module):
    """The programs' weighted values, plus the second input as a yardstick for slopes."""

    weights: np.ndarray

    def __call__(self, run):
        return 10 + (run.x[-1, WIDTH:] * self.weights).sum() + run.u[0, 1]


class Pack:
    """`tally` counts the comparisons of one program at one point; `failures` describes bad ones."""

    def __init__(self, sources, family):
        assert len(sources) <= MOST_PROGRAMS
        self.sources, self.family = sources, FAMILIES[family]
        self.functions = [as_function(source) for source in sources]
        self.size, self.tally, self.failures = len(sources), Counter(), []
        self.x64 = jax.config.read("jax_enable_x64")
        self.tolerance = 1e-9 if self.x64 else 2e-4
        self.pi = cj.PI(np.zeros((2, 1)), u_bias=np.zeros(2))
        self.compiled = cache(self._compile_reference)
        self.gradient = jax.jit(jax.grad(self._weighted_end))

    def compare(self, points, checks=CHECKS):
        forward, reverse = self.family.forward, self.family.reverse
        possible = {"grad": reverse, "linearize": forward, "tuner": forward or reverse}
        simulates = any(possible.get(check, True) for check in set(checks) - {"linearize"})
        in_kernels = simulates and not kernels.why_no_kernels() and not by_coverage(self.sources)[1]
        with warnings.catch_warnings(), self._whole_drift() if in_kernels else nullcontext():
            warnings.simplefilter("ignore")  # of bad indices, and of points that are not at rest
            for check in checks:
                for point in points if possible.get(check, True) else ():
                    getattr(self, f"check_{check}")(point)

    @contextmanager
    def _whole_drift(self):
        """Fails if any loop of a simulation is left to XLA."""
        spy = mock.patch.object(kernels, "_bind_with_kernels", wraps=kernels._bind_with_kernels)
        with kernels_only(), spy as outside:
            yield
        names = {call.args[0].primitive.name for call in outside.call_args_list}
        assert not names & {"scan", "while"}, "a loop was left to XLA"
        self.tally["programs in a kernel"] += self.size

    def drift(self, t, state, u, p):
        x, rates = state[:WIDTH] * (1 + u[0]), [jnp.zeros(WIDTH)] * (1 + SLOTS)
        for k, function in enumerate(self.functions):
            gated = (jnp.where(p["live"][k], value, 1.0) for value in (x, p["a"]))
            value = function(p["t"], *gated, p["e"], p["h"], p["i"])
            rates[1 + k % SLOTS] += jnp.where(p["live"][k], value, 0.0)
        return jnp.concatenate(rates)

    def scenario(self, point, live):
        params = {name: point[name] for name in "aehi"} | {"t": 0.5, "live": live, "sigma": 0.0}
        plant = cj.Plant(self.drift, _silent_noise, _first_state, _values, params)
        return cj.Scenario(plant, jnp.pad(point["x"], (0, WIDTH * SLOTS)), 0, 1, 1, 2)

    def reference(self, kind, point, literal=False, programs=None):
        """A row for each program: its value, its gradient in `x` and `a`, or its Jacobian."""
        point = {name: jnp.asarray(np.array(value)) for name, value in point.items()}
        options = (literal, jax.config.read("jax_enable_x64"))
        return np.array(self.compiled(kind, programs, *options)(point), float)

    def _compile_reference(self, kind, programs, literal, x64):
        def row(function, p):
            def value(x, a):
                return function(jnp.asarray(0.5), x, a, p["e"], p["h"], p["i"]).astype(float)

            if kind == "value":
                return value(p["x"], p["a"])
            if kind == "jacobian":
                return jax.jacfwd(value)(p["x"], p["a"]).ravel()
            slopes = jax.grad(lambda *both: value(*both) @ np.array(WEIGHTS), (0, 1))
            return jnp.concatenate(slopes(p["x"], p["a"]))

        chosen = [self.functions[k] for k in programs or range(self.size)]
        options = LITERAL if literal else QUICK
        return jax.jit(
            lambda p: [row(function, p) for function in chosen], compiler_options=options
        )

    def agree(self, found, wanted):
        """A state cannot tell an infinite rate from NaN, so neither does this."""
        finite = np.isfinite(wanted)
        with np.errstate(invalid="ignore", over="ignore"):
            near = abs(found - wanted) <= self.tolerance * (1 + abs(wanted))
        return np.where(finite, near, ~np.isfinite(found))

    def judge(self, check, kind, point, live, found):
        wanted = self.reference(kind, point)
        for k in np.flatnonzero(live):
            self.tally[check] += 1
            right = self.agree(found[k], wanted[k])
            if right.all():
                continue
            right |= self.agree(found[k], self.reference(kind, point, True, (k,))[0])
            if check == "linearize":  # which works in float64 in any session
                with jax.enable_x64():
                    right |= self.agree(found[k], self.reference(kind, point, True, (k,))[0])
            if right.all():
                self.tally["equal to the second reference only"] += 1
            else:
                self.fail(f"{check} ({kind})", k, point, found[k], wanted[k])

    def fail(self, check, k, point, found, wanted):
        values = {name: np.asarray(value).tolist() for name, value in point.items()}
        self.failures.append(
            f"{check} in float{64 if self.x64 else 32} gives {found}, plain JAX {wanted}\n"
            f"at t = 0.5, {values}, for\n{self.sources[k]}"
        )

    def moderate(self, point, *kinds, most=1e30):
        rows = np.hstack([self.reference(kind, point) for kind in ("value", *kinds)])
        return (abs(rows) < most).all(axis=1)

    def in_turns(self, live, work):
        """A row for each program, from `work(live)`, which gives one for each slot."""
        turn, rows = np.arange(self.size) // SLOTS, []
        for k, alone in enumerate(self.each_alone()):
            if k % SLOTS == 0:
                together = work(live & (turn == turn[k]))
            spoilt = live[k] and np.isnan(together).all()  # perhaps by another program
            rows.append((work(alone) if spoilt else together)[k % SLOTS])
        return np.array(rows)

    def each_alone(self):
        return np.eye(self.size, dtype=bool)

    def check_simulate(self, point):
        def ends(live):
            run = jax.device_get(cj.simulate(self.scenario(point, live), self.pi, 0))
            assert np.isfinite(run.x).all() or not run.ok, "a run that is not finite is marked ok"
            return run.z[-1].reshape(-1, WIDTH)

        live = np.ones(self.size, bool)
        self.judge("simulate", "value", point, live, self.in_turns(live, ends))

    def check_monte_carlo(self, point):
        def medians(live):
            scenario, cost = self.scenario(point, live), Weighted(np.zeros(WIDTH * SLOTS))
            result = cj.monte_carlo(scenario, self.pi, cost, 0, 1, bands=True, progress=False)
            return result.bands.z[1, -1].reshape(-1, WIDTH)

        live = self.moderate(point)
        self.judge("monte_carlo", "value", point, live, self.in_turns(live, medians))

    def _weighted_end(self, varied, point, live):
        run = cj.simulate(self.scenario(point | varied, live), self.pi, 0)
        return (run.z[-1].reshape(-1, WIDTH) * np.array(WEIGHTS)).sum()

    def check_grad(self, point):
        varied, live = {name: point[name] for name in "xa"}, self.moderate(point, "gradient")
        slopes = [self.gradient(varied, point, alone) for alone in self.each_alone()]
        found = np.array([[*slope["x"], *slope["a"]] for slope in jax.device_get(slopes)])
        self.judge("grad", "gradient", point, live, found)

    def check_linearize(self, point):
        def rates_and_slopes(live):
            scenario = self.scenario(point, live)
            try:  # one Euler step of a discrete plant holds its drift and its Jacobian as they are
                model = cj.linearize(scenario.plant.replace(sample_time=1), scenario.x0, [0, 0], 1)
            except ValueError as error:
                if "not finite" not in str(error):
                    raise
                return np.full((SLOTS, WIDTH + WIDTH**2), np.nan)
            parts = (model.offset[WIDTH:], model.A[WIDTH:, :WIDTH])
            return np.hstack([part.reshape(SLOTS, -1) for part in parts])

        live = self.moderate(point, "jacobian")
        found = self.in_turns(live, rates_and_slopes)
        self.judge("linearize", "value", point, live, found[:, :WIDTH])
        self.judge("linearize", "jacobian", point, live, found[:, WIDTH:])

    def check_tuner(self, point):
        """The slope that the tuner hands to an optimiser, for an input that scales `x`."""
        forward = self.family.forward and (not self.family.reverse or len(self.sources[0]) % 2)
        kind = "jacobian" if forward else "gradient"
        live = self.moderate(point, kind, most=1e3) & (abs(point["x"]).max() < 1e3)

        def terms(literal=False, programs=None):
            rows = self.reference(kind, point, literal, programs)
            with np.errstate(invalid="ignore", over="ignore"):
                rows = WEIGHTS @ rows.reshape(-1, WIDTH, WIDTH) if forward else rows[:, :WIDTH]
                return rows * point["x"]

        def differs(found, terms):
            return not abs(found - terms.sum()) <= self.tolerance * (1 + abs(terms).sum())

        self.tally["tuner"] += int(live.sum())
        if live.any() and differs(self._tuner_slope(point, live, forward), terms()[live]):
            for k in np.flatnonzero(live):
                found = self._tuner_slope(point, self.each_alone()[k], forward)
                if differs(found, terms()[k]) and differs(found, terms(True, (k,))):
                    self.fail(f"tune_gradient ({kind})", k, point, found, terms()[k].sum())

    def _tuner_slope(self, point, live, forward):
        seen = []

        def record(slope, state, *_):
            jax.debug.callback(seen.append, slope)
            return jnp.zeros_like(slope), state

        try:
            cj.tune_gradient(
                self.scenario(point, live),
                self.pi,
                Weighted(np.tile(WEIGHTS, SLOTS)),
                0,
                "u_bias",
                bounds={"u_bias": (-1e-9, 1e-9)},  # narrow, so that both inputs get the same unit
                runs=1,
                fresh_runs=1,
                optimizer=optax.GradientTransformation(lambda _: (), record),
                max_steps=1,
                mode="forward" if forward else "reverse",
                progress=False,
            )
        except ValueError as error:
            if "every run diverges" not in str(error):
                raise
            return np.nan
        jax.effects_barrier()
        return float(seen[0][0] / seen[0][1])


def _silent_noise(t, x, u, p):
    """Zero, but it makes the state differ from run to run as far as the compiler knows."""
    return jnp.full((x.size, 1), p["sigma"])


def _first_state(t, x, p):
    return x[:1]


def _values(t, x, p):
    return x[WIDTH:]
