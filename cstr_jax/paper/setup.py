"""The paper's settings and results, and our assumptions where it is silent. Units: L, s, K."""

import numpy as np

from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.steady import SteadyState, steady_state
from cstr_jax.plants import cstr, cstr_one_state
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.tuning.objectives import TimeOutOfRange, TrackingCost

CELSIUS = 273.15
FLOW, MOST_FLOW = 630 / 60_000, 1000 / 60_000
CRITICAL, SOFT_LIMIT = CELSIUS + 57.26, CELSIUS + 59.0
OBJECTIVES = {"Φ1": TrackingCost(), "Φ2": TrackingCost(move_weight=5e3 * 60**2)}
OUT_OF_RANGE = TimeOutOfRange(z_min=CRITICAL)

UNTUNED = {"kp": -5e-4, "ki": -5e-4, "kaw": 0.1}
PUBLISHED_GAINS = {
    "Φ1": {"kp": -2.0455e-3, "ki": -2.0909e-4, "kaw": 0.11111},
    "Φ2": {"kp": -4e-4, "ki": -4.9091e-5, "kaw": 0.11636},
}
PUBLISHED_MODEL = {"Operating temperature, °C": "59.30", "A": "0.9572", "B": "-57.5381"}
# Φ1, Φ2 and the share of time out of range, for the Φ2 gains, from 100 runs.
PUBLISHED_LOOPS = {"PI": (1707.9, 2716.0, 0.1218), "MPC": (1746.2, 3317.8, 0.00044)}
PUBLISHED_RUNS = 100
SWEEP_RANGES = {
    "Φ1": {"kp": (-3e-3, -5e-4), "ki": (-5e-4, 0.0), "kaw": (0.01, 1.0)},
    "Φ2": {"kp": (-1e-3, -1e-4), "ki": (-2e-4, 0.0), "kaw": (0.01, 1.0)},
}

ASSUMPTIONS = (
    "The reactor's parameters are not in the paper. Ours are from public course code for this "
    "reactor: V = 0.105 L, k0 = exp(24.6) L/(mol s), Ea/R = 8500 K, ΔHr = -560 kJ/mol, "
    "ρ = 1 kg/L, cP = 4.186 kJ/(kg K).",
    "The model and the gains use L/s and K. The operating point is 630 mL/min exactly.",
    "Φ2's weight of 5000 applies to moves in L/min, which is 1.8e7 for moves in L/s.",
    "kP is swept with kI = kaw = 0, then kI, then kaw. The ranges of the sweeps are ours.",
    "The kaw sweep starts from a reactor full of cold feed; the paper gives no start.",
    "The MPC's horizon is 20 samples, and it takes its state from the measurement, as V·y.",
    "The paper's last figures have no stated start, and it is plainly not the operating point. "
    "We compare them with a start at 70 °C and the operating concentrations.",
)


def operating_point() -> SteadyState:
    return steady_state(cstr(), u=FLOW)


def model() -> LinearModel:
    rest = operating_point()
    return linearize(cstr_one_state(), rest.x[2:], rest.u, sample_time=1.0)


def scenario(temperature: float | None = None) -> Scenario:
    """From the operating point, or from its concentrations at another temperature."""
    plant, rest = cstr(), operating_point()
    x0 = rest.x if temperature is None else [*rest.x[:2], plant.params["volume"] * temperature]
    return Scenario(plant, x0, rest.y, sample_time=1.0, steps=300, substeps=10)


def cold_start() -> Scenario:
    p = cstr().params
    feed = np.array([p["feed_a"], p["feed_b"], p["feed_temperature"]])
    return scenario().replace(x0=p["volume"] * feed)


def pi(kp: float, ki: float = 0.0, kaw: float = 0.0) -> PI:
    return PI(kp, ki, kaw, u_bias=FLOW, u_min=0.0, u_max=MOST_FLOW)


def mpc(controller: PI, z_min: float = SOFT_LIMIT) -> MPC:
    return matched_mpc(model(), controller, 20, z_min, slack_quadratic=1e6, slack_linear=1e6)


def grid(objective: str, values: int = 100) -> dict[str, np.ndarray]:
    return {name: np.linspace(*ends, values) for name, ends in SWEEP_RANGES[objective].items()}
