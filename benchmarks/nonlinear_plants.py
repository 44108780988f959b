"""Nonlinear plants over a wide range, where one linear model may not do.

Where a source is named, equations and parameters are its own. The rest was chosen here. Each
`f(m, x, u, p)` takes jax.numpy or casadi as `m`, so that a peer can run the same equations.

    problem = PROBLEMS["unstable_cstr"]()
    cj.design(problem.scenario(), **problem.limits)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

import cstr_jax as cj


@dataclass
class Problem:
    f: Callable[..., list]  # the drift
    sigma: Callable[..., list]  # each state's diffusion, from the input
    params: dict[str, float]
    measured: list[int]  # the states that have a sensor
    limited: list[int]  # the states that are outputs z
    noise: list[float]  # the sensors' standard deviations
    x0: list[float]
    u0: list[float]
    setpoint: np.ndarray
    load: dict[str, np.ndarray]  # unmeasured changes of parameters
    sample_time: float
    limits: dict[str, Any]  # arguments for cj.design
    doubt: tuple[str, float]  # a parameter that a model may have wrong, and a factor
    substeps: int = 10
    dead_time: float | None = None

    def __post_init__(self) -> None:
        # Plants that share their functions share their compiled programs.
        self._plant = cj.Plant(
            lambda t, x, u, p: jnp.array(self.f(jnp, x, u, p)),
            lambda t, x, u, p: jnp.diag(jnp.array(self.sigma(u))),
            lambda t, x, p: jnp.stack([x[i] for i in self.measured]),
            lambda t, x, p: jnp.stack([x[i] for i in self.limited]),
            self.params,
            np.square(self.noise),
            dead_time=self.dead_time,
        )

    @property
    def steps(self) -> int:
        return len(self.setpoint) - 1

    @property
    def z_limits(self) -> dict[str, Any]:
        return {name: limit for name, limit in self.limits.items() if name.startswith("z_")}

    def plant(self, **changes: float) -> cj.Plant:
        return self._plant.replace(params=self.params | changes)

    def doubted_plant(self) -> cj.Plant:
        name, factor = self.doubt
        return self.plant(**{name: factor * self.params[name]})

    def scenario(self) -> cj.Scenario:
        timing = (self.sample_time, self.steps, self.substeps)
        return cj.Scenario(
            self.plant(), self.x0, self.setpoint, *timing, u0=self.u0, disturbance=self.load
        )

    def pi(self, kp: Any, ki: Any, kaw: Any) -> cj.PI:
        return cj.PI(kp, ki, kaw, self.u0, self.limits["u_min"], self.limits["u_max"])

    def mpc(self, pi: cj.PI, model: cj.Plant | None = None, **options: Any) -> cj.MPC:
        start = {"sample_time": self.sample_time, "x0": self.x0}
        model = self.plant() if model is None else model
        return cj.matched_mpc(model, pi, **start | self.z_limits | options)


def stairs(steps: int, *pairs: tuple[int, Any]) -> np.ndarray:
    """`value` from sample `k` on, for each `(k, value)`."""
    rows = np.zeros((steps + 1, np.size(pairs[0][1])))
    for k, value in pairs:
        rows[k:] = value
    return rows


def cold_start() -> Problem:
    """Wahlgreen, Jorgensen and Zanon's reactor (numbers of cj.plants.cstr), in L, s and K.

    It starts full of cold feed, ignites, holds the paper's point, goes down the unstable branch
    and comes back. States cA, cB, T; the flow holds T.
    """

    def f(m, x, u, p):
        r, d = p["k0"] * m.exp(24.6 - 8500 / x[2]) * x[0] * x[1], u[0] / 0.105
        heating = d * (p["Tin"] - x[2]) + 560 / 4.186 * r
        return [d * (0.8 - x[0]) - r, d * (1.2 - x[1]) - 2 * r, heating]

    return Problem(
        f,
        sigma=lambda u: [0.0, 0.0, u[0] * 5 / 0.105],
        params={"k0": 1.0, "Tin": 273.65},
        measured=[2],
        limited=[2],
        noise=[0.1**0.5],
        x0=[0.8, 1.2, 273.65],
        u0=[0.0],
        setpoint=stairs(300, (0, 332.45), (130, 305), (210, 332.45)),
        load={"Tin": stairs(300, (0, 273.65), (100, 274.65))[:, 0]},
        sample_time=1.0,
        limits={"u_min": 0, "u_max": 1 / 60, "z_max": 334.5},
        doubt=("k0", 0.85),
    )


def unstable_cstr() -> Problem:
    """Seborg, Edgar, Mellichamp and Doyle, example 2.5, as in pc-gym's `cstr`; min and K.

    From the cold steady state to the unstable ones at 350 and 370 K. States cA, T; coolant holds T.
    """

    def f(m, x, u, p):
        r = p["k0"] * 7.2e10 * m.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - r, p["Tin"] - x[1] + 5e4 / 239 * r + 5e4 / 23900 * (u[0] - x[1])]

    return Problem(
        f,
        sigma=lambda u: [0.005, 0.5],
        params={"k0": 1.0, "Tin": 350.0},
        measured=[1],
        limited=[1],
        noise=[0.1],
        x0=[0.87725, 324.475],
        u0=[300.0],
        setpoint=stairs(300, (0, 324.475), (10, 370), (160, 350)),
        load={"Tin": stairs(300, (0, 350), (110, 353))[:, 0]},
        sample_time=0.02,
        limits={"u_min": 250, "u_max": 350, "z_max": 373},
        doubt=("k0", 0.85),
        substeps=40,  # a runaway is stiff
    )


def conical_tank() -> Problem:
    """Height 4 m, top radius 1.5 m, outflow 0.8 sqrt(h) (github.com/silash35/model-library); s.

    That is a teaching model, not a paper's; the pump's lag of 1 s is added here. States h, inflow.
    """

    def f(m, x, u, p):
        h = m.fmax(x[0], 0.2)
        return [(x[1] - p["k"] * m.sqrt(h)) / (np.pi * (1.5 * h / 4) ** 2), u[0] - x[1]]

    flow = 0.8 * 3.5**0.5
    return Problem(
        f,
        sigma=lambda u: [0.0, 0.01],
        params={"k": 0.8},
        measured=[0],
        limited=[0],
        noise=[0.005],
        x0=[3.5, flow],
        u0=[flow],
        setpoint=stairs(300, (0, 3.5), (10, 1.0), (150, 3.5)),
        load={"k": stairs(300, (0, 0.8), (110, 0.76))[:, 0]},
        sample_time=0.25,
        limits={"u_min": 0, "u_max": 3, "z_min": 0.85, "z_max": 3.65},
        doubt=("k", 0.9),
    )


def evaporator() -> Problem:
    """Newell and Lee (1989); two-state form and limits of Zanon, Gros and Diehl (2016).

    As in TuneMPC, in minutes. States X2 (%), P2 (kPa); inputs steam pressure P100 and cooling
    water F200.
    """

    def f(m, x, u, p):
        T2 = 0.5616 * x[1] + 0.3126 * x[0] + 48.43
        F4 = (0.16 * (p["F1"] + 50) * (0.1538 * u[0] + 90 - T2) - p["F1"] * 0.07 * (T2 - 40)) / 38.5
        F5 = p["UA2"] * (0.507 * x[1] + 30) / (1 + p["UA2"] / (0.14 * u[1])) / 38.5
        return [(p["F1"] * 5 - (p["F1"] - F4) * x[0]) / 20, (F4 - F5) / 4]

    return Problem(
        f,
        sigma=lambda u: [0.05, 0.1],
        params={"F1": 10.0, "UA2": 6.84},
        measured=[0, 1],
        limited=[0, 1],
        noise=[0.05, 0.1],
        x0=[25.5, 50.0],
        u0=[194.87, 219.37],
        setpoint=stairs(300, (0, [25.5, 50]), (10, [35, 77]), (150, [25.5, 50])),
        load={"F1": stairs(300, (0, 10), (100, 10.3))[:, 0]},
        sample_time=1.0,
        limits={"u_min": [100, 50], "u_max": [400, 400], "z_min": [25, 40], "z_max": [None, 80]},
        doubt=("UA2", 0.9),
    )


def semi_batch() -> Problem:
    """Fogler, Elements of Chemical Reaction Engineering, 5th ed., example 13-5; h, dm3, cal, K.

    The feed (limit: Bradford and Imsland) holds T. The volume only grows, so there is no steady
    state with feed, and what is fed while cold ignites later. States cA, cB, cC, T, V.
    """

    def f(m, x, u, p):
        a, b, c, T, V = (x[i] for i in range(5))
        r1 = p["k0"] * 1.25 * m.exp(9500 / 1.987 * (1 / 320 - 1 / T)) * a
        r2, d = 0.08 * m.exp(7000 / 1.987 * (1 / 300 - 1 / T)) * b, u[0] / V
        heat = 35000 * (p["Ta"] - T) - 4 * u[0] * 30 * (T - 305) + (6500 * r1 - 8000 * r2) * V
        capacity = (30 * a + 60 * b + 20 * c) * V + 3500
        return [d * (4 - a) - r1, r1 / 2 - r2 - d * b, 3 * r2 - d * c, heat / capacity, u[0]]

    return Problem(
        f,
        sigma=lambda u: [0.0, 0.0, 0.0, 1.0, 0.0],
        params={"k0": 1.0, "Ta": 298.0},
        measured=[3],
        limited=[3],
        noise=[0.2],
        x0=[1, 0, 0, 290, 100],
        u0=[0.0],
        setpoint=stairs(150, (0, 370)),
        load={"Ta": stairs(150, (0, 298), (100, 303))[:, 0]},
        sample_time=0.02,
        limits={"u_min": 0, "u_max": 250, "z_max": 380},
        doubt=("k0", 0.85),
    )


def fermenter() -> Problem:
    """Bequette, Process Control (2003), module 7: substrate inhibition; h and g/L.

    Dilution holds the biomass, from the stable steady state to the unstable one and back. The
    substrate has a ceiling and no sensor. States biomass, substrate.
    """

    def f(m, x, u, p):
        mu = p["mu"] * x[1] / (0.12 + x[1] + 0.4545 * x[1] ** 2)
        return [(mu - u[0]) * x[0], u[0] * (4 - x[1]) - mu * x[0] / 0.4]

    return Problem(
        f,
        sigma=lambda u: [0.003, 0.0],
        params={"mu": 0.53},
        measured=[0],
        limited=[1],
        noise=[0.004],
        x0=[1.5302, 0.1746],
        u0=[0.3],
        setpoint=stairs(300, (0, 1.5302), (10, 0.9951), (180, 1.5302)),
        load={"mu": stairs(300, (0, 0.53), (110, 0.50))[:, 0]},
        sample_time=0.2,
        limits={"u_min": 0, "u_max": 0.6, "z_max": 1.65},
        doubt=("mu", 1.1),
    )


PROBLEMS = {
    make.__name__: make
    for make in (cold_start, unstable_cstr, conical_tank, evaporator, semi_batch, fermenter)
}

# A PI for each: kp, ki and kaw.
GAINS = {
    "cold_start": ([-0.0012841], [-0.00010624], [0.11636]),
    "unstable_cstr": ([15.164], [136.87], [31.912]),
    "conical_tank": ([1.0344], [0.19433], [0.5085]),
    "evaporator": ([8.0528, -57.412], [5.3283, -6.6114], [1.0, 0.46017]),
    "semi_batch": ([6.0], [20.0], [10.0]),
    "fermenter": ([-1.9895], [-4.9004], [4.9263]),
}


def van_de_vusse() -> Problem:
    """The isothermal reactions A → B → C and 2A → D, with parameters chosen here; min and mol/L.

    Dilution holds B, which first answers the wrong way, and whose gain falls towards its peak.
    Unreacted A has no sensor, and a ceiling that holding B breaks while the feed is weak.
    States cA, cB.
    """

    def f(m, x, u, p):
        r = p["k1"] * x[0]
        return [u[0] * (p["feed"] - x[0]) - r - x[0] ** 2 / 6, r - 5 / 3 * x[1] - u[0] * x[1]]

    return Problem(
        f,
        sigma=lambda u: [0.01, 0.003],
        params={"k1": 5 / 6, "feed": 10.0},
        measured=[1],
        limited=[0],
        noise=[0.003],
        x0=[1.5478, 0.6910],
        u0=[0.2],
        setpoint=stairs(300, (0, 0.691), (10, 1.117), (230, 0.8)),
        load={"feed": stairs(300, (0, 10), (90, 9.2), (190, 10))[:, 0]},
        sample_time=0.1,
        limits={"u_min": 0, "u_max": 1.2, "z_max": 3.1},
        doubt=("k1", 1.1),
    )


def neutralisation() -> Problem:
    """A base neutralises a buffered acid, with parameters chosen here; min, L and mmol.

    The titration curve is five times as steep at pH 7 as at pH 6 or 8. The base arrives after
    two and a half samples. States the excess of base, and the pH at the probe, which lags.
    """

    def f(m, x, u, p):
        excess = x[0] / 0.1
        ph = 7 + m.log(excess + m.sqrt(excess**2 + 1)) / np.log(10)
        return [(u[0] * (50 - x[0]) - 10 * (p["acid"] + x[0])) / p["volume"], (ph - x[1]) / 0.25]

    return Problem(
        f,
        sigma=lambda u: [0.005, 0.0],
        params={"acid": 5.0, "volume": 30.0},
        measured=[1],
        limited=[1],
        noise=[0.01],
        x0=[-1.5794, 5.5],
        u0=[0.66317],
        setpoint=stairs(300, (0, 5.5), (10, 7), (200, 6)),
        load={"acid": stairs(300, (0, 5), (130, 5.1))[:, 0]},
        sample_time=0.1,
        limits={"u_min": 0, "u_max": 2, "z_max": 7.2},
        doubt=("volume", 1.15),
        dead_time=0.25,
    )


def four_tanks() -> Problem:
    """Four tanks whose pumps feed mostly the far ones, with parameters chosen here; s, cm and V.

    That puts a zero in the right half-plane. The pumps hold the two lower levels. The upper tanks
    have ceilings and no sensors. States the four levels, the lower ones first.
    """

    def f(m, x, u, p):
        outlets = (0.071, 0.057, p["outlet"], 0.057)
        q = [a * m.sqrt(2 * 981 * m.fmax(x[i], 0.01)) for i, a in enumerate(outlets)]
        left, right = p["pump"] * u[0], 3.29 * u[1]
        return [
            (0.43 * left + q[2] - q[0]) / 28,
            (0.34 * right + q[3] - q[1]) / 32,
            (0.66 * right - q[2]) / 28,
            (0.57 * left - q[3]) / 32,
        ]

    return Problem(
        f,
        sigma=lambda u: [0.005] * 4,
        params={"pump": 3.14, "outlet": 0.071},
        measured=[0, 1],
        limited=[2, 3],
        noise=[0.02, 0.02],
        x0=[12.442, 13.167, 4.730, 4.986],
        u0=[3.15, 3.15],
        setpoint=stairs(300, (0, [12.442, 13.167]), (10, [18, 19]), (180, [8, 9])),
        load={"pump": stairs(300, (0, 3.14), (120, 3.0))[:, 0]},
        sample_time=10.0,
        limits={"u_min": [0, 0], "u_max": [6, 6], "z_max": [8, 8]},
        doubt=("outlet", 1.1),
    )


# Fixed before the nonlinear MPC was first run on them.
HELD_OUT = {make.__name__: make for make in (van_de_vusse, neutralisation, four_tanks)}
