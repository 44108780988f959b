"""A controller's numbers, laid out as the C sources read them."""

from dataclasses import dataclass, field

import equinox as eqx
import numpy as np

from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.bumpless import FADE
from cstr_jax.control.fixed import law_of
from cstr_jax.control.input_limits import rate_limits
from cstr_jax.control.law import LinearController
from cstr_jax.control.law_step import LinearState
from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_step import MPCState
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.nonlinear_step import NonlinearState
from cstr_jax.control.outage import patience
from cstr_jax.control.pid import PI, PID, gains_of, integrates
from cstr_jax.control.prediction import Situation, most_pivots, predict, soft_rows
from cstr_jax.control.preview import LIMITS
from cstr_jax.control.protocol import followed_by, inputs_of
from cstr_jax.control.readings import spare_sensors
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.host.aliases import Leaf, Numbers, PyTree

Exportable = LinearController | MPC
State = LinearState | MPCState | NonlinearState
_NO_EFFECT = 1e-14  # of a channel's longest row: what rounding leaves within a dead time


@dataclass
class Tables:
    """`sizes` go into the header, `constants` and `groups` of arrays into the source.

    `features` choose among the sources' `#if WITH_...` branches.
    """

    sizes: dict[str, tuple[int, str]] = field(default_factory=dict)
    constants: dict[str, int | float] = field(default_factory=dict)
    groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    features: set[str] = field(default_factory=set)


def samples_until_safe(law: LinearController, sample_time: float) -> int:
    return int(run_briefly(patience, law.safe_after, sample_time))


def output_limits(mpc: MPC) -> tuple[np.ndarray, np.ndarray]:
    """Each is (samples, nz), with one row unless it is a schedule."""
    low = -np.inf if mpc.z_min is None else mpc.z_min
    high = np.inf if mpc.z_max is None else mpc.z_max
    row = np.zeros((1, mpc.model.z.size))
    return np.asarray(low, float) + row, np.asarray(high, float) + row


def gain_matrix(gain: Leaf, inputs: int) -> np.ndarray:
    """A row for each input, and a column for each measurement that the law follows."""
    return np.asarray(gain, float) if gain.ndim == 2 else np.diag(each_of(gain, inputs))


def tables_of(
    controller: Exportable, y_rest: np.ndarray, sample_time: float, state: State
) -> Tables:
    """Those of the law and of a linear MPC. `state` is from the controller's `init`, in float64."""
    law, is_mpc = law_of(controller), isinstance(controller, MPC)
    inputs = inputs_of(law, y_rest.size)
    tables = Tables({"NY": (y_rest.size, "measurements and setpoints"), "NU": (inputs, "inputs")})
    given: dict[str, Leaf | float] = {"u_min": law.u_min, "u_max": law.u_max}
    if not is_mpc or law.rate_min is not None or law.rate_max is not None:
        tables.features |= {"RATES", "SUMS"}
        given["rate_min"], given["rate_max"] = rate_limits(law)
    limits = {name: each_of(limit, inputs) for name, limit in given.items()}
    if isinstance(controller, MPC) and (
        soft_rows(controller) or isinstance(controller, NonlinearMPC)
    ):
        tables.features.add("OUTPUTS")
        tables.sizes["NZ"] = (controller.model.z.size, "outputs")
        for name, rows in zip(LIMITS, output_limits(controller), strict=True):
            none = each_of(-np.inf if name == "z_min" else np.inf, rows.shape[1])
            limits[name] = rows[0] if len(rows) == 1 else none  # a schedule has its own table
    tables.groups["The limits as designed"] = {f"designed_{k}": v for k, v in limits.items()}

    followed = followed_by(law, y_rest.size)
    tables.constants["FOLLOWED"] = followed.size
    shared = {"followed": followed, "designed_u_bias": each_of(law.u_bias, inputs)}
    if isinstance(state, MPCState) or isinstance(law, PID):
        shared["y_rest"] = y_rest
    tables.groups["The measurements that the controller acts on, and its operating point"] = shared
    if law.u_safe is not None:
        tables.features.add("SAFE")
        tables.constants |= {"PATIENCE": samples_until_safe(law, sample_time), "FADE": FADE}
        title = "The input from the bad sample number PATIENCE in a row on"
        tables.groups[title] = {"u_safe": each_of(law.u_safe, inputs)}
    if isinstance(law, PI):
        _add_pid(tables, law, inputs, followed.size)
    elif isinstance(law, StateFeedback):
        _add_state_feedback(tables, law, y_rest)
    if isinstance(controller, MPC) and isinstance(state, MPCState):
        _add_model(tables, controller)
        _add_problem(tables, controller, state)
    return tables


def _add_pid(tables: Tables, law: PI, inputs: int, followed: int) -> None:
    gains = {name: gain_matrix(gain, inputs) for name, gain in gains_of(law).items()}
    gains["kaw"] = each_of(np.where(integrates(law), law.kaw, 0.0), inputs)
    tables.features |= {"PI", "SUMS"}
    if law.u_safe is not None:
        gains["integrates"] = np.broadcast_to(integrates(law), inputs)
    if isinstance(law, PID):
        tables.features.add("DERIVATIVE")
        gains["filter_time"] = each_of(law.filter_time, followed)
    tables.sizes["MEMORY"] = (inputs + followed * isinstance(law, PID), "states of the controller")
    tables.groups["The gains: a row for each input"] = gains


def _add_state_feedback(tables: Tables, law: StateFeedback, y_rest: np.ndarray) -> None:
    estimator, gain = law.estimator, np.asarray(law.gain, float)
    (inputs, states), size = gain.shape, len(estimator.A)
    from_drive, from_setpoint = np.split(
        np.hstack([gain, np.eye(inputs)]) @ law.to_target, [states], 1
    )
    from_estimate = from_drive @ estimator.A[:states] - from_setpoint @ estimator.C
    from_estimate[:, :states] = -gain
    # A state that is read from the measurement starts from zero at every sample.
    kept = float(estimator.process_cov is not None)
    matrices = {name: kept * getattr(estimator, name) for name in ("A", "B", "offset", "at_rest")}
    matrices |= {"C": estimator.C, "gain": estimator.gain}
    matrices = {f"law_{name}": np.asarray(matrix, float) for name, matrix in matrices.items()}
    matrices["law_y_rest"] = each_of(law.y_rest, y_rest.size)
    tables.features.add("ESTIMATE")
    tables.sizes["MEMORY"] = (size, "states of the controller")
    tables.groups["The controller's estimator"] = matrices
    tables.groups["The feedback"] = {
        "from_offset": each_of(from_drive @ estimator.offset[:states], inputs),
        "from_estimate": from_estimate,
        "from_setpoint": from_setpoint,
    }


def _add_model(tables: Tables, mpc: MPC) -> None:
    model, estimator, limited = mpc.model, mpc.estimator, "OUTPUTS" in tables.features
    tables.features |= {"MPC", "ESTIMATE"}
    tables.sizes["NX"] = (len(estimator.A), "estimated states, with dead time and disturbances")
    names = ["A", "B", "offset", "C", "gain", "at_rest"] + ["Cz"] * limited
    arrays = {"u_rest": model.u} | ({"z_rest": model.z} if limited else {})
    arrays |= {f"model_{name}": getattr(estimator, name) for name in names}
    arrays = {name: np.asarray(array, float) for name, array in arrays.items()}
    title = "The estimator: x += gain (dy - C x), then x = A x + B du + offset"
    tables.groups[title] = arrays | {"is_spare": spare_sensors(mpc.controller, model.y.size)}
    if (measured := model.measured) is not None:
        tables.features.add("MEASURED")
        tables.sizes["ND"] = (measured.values.size, "measured disturbances")
        tables.sizes["AGES"] = (measured.B.shape[1], "samples for which they are remembered")
        to_state = np.pad(measured.B, ((0, len(estimator.A) - len(measured.B)), (0, 0), (0, 0)))
        effects = {"B": to_state, "C": measured.C} | ({"Cz": measured.Cz} if limited else {})
        tables.groups["What the measured disturbances' history adds"] = {
            "measured_rest": np.asarray(measured.values, float)
        } | {f"measured_{k}": np.asarray(v, float).reshape(len(v), -1) for k, v in effects.items()}


def _add_problem(tables: Tables, mpc: MPC, state: MPCState) -> None:
    model, law, horizon, qp = mpc.model, mpc.controller, mpc.horizon, state.problem.qp.value
    inputs, states, memory = model.u.size, len(mpc.estimator.A), np.zeros(state.law.memory.size)
    kinds = [0] + [1] * ("RATES" in tables.features) + [2] * ("OUTPUTS" in tables.features)
    widths = [model.z.size if kind == 2 else inputs for kind in kinds]
    # Python lists its rows kind by kind, and C sample by sample.
    blocks = np.split(np.arange(len(qp.G)), horizon * np.cumsum(widths)[:-1])
    order = np.hstack([block.reshape(horizon, -1) for block in blocks])
    G, F = (np.asarray(matrix, float)[order] for matrix in (qp.G, qp.F))
    F = F.reshape(order.size, -1)
    if memory.size == 0:
        F = np.insert(F, [states] * tables.sizes["MEMORY"][0], 0.0, axis=1)
    if isinstance(law, PID):  # C keeps the filtered reading as a deviation, which saves digits
        memory[inputs:] = np.asarray(model.y)[followed_by(law, model.y.size)]

    history = None if model.measured is None else np.zeros(model.measured.B.shape[1:])
    parts: list[PyTree] = [np.zeros(states), memory, 0 * model.u, 0 * model.u, 0 * model.y, history]
    origin = Situation(*parts)

    def rows_at_origin(bias_change: np.ndarray) -> np.ndarray:
        biased = eqx.tree_at(lambda mpc: mpc.controller.u_bias, mpc, law.u_bias + bias_change)
        rows = run_briefly(predict, biased, origin, np.zeros((horizon, inputs)))
        return np.hstack([np.asarray(rows[kind], float) for kind in kinds]).ravel()

    at_origin, steps = rows_at_origin(np.zeros(inputs)), 1 + np.abs(model.u)
    from_bias = [(rows_at_origin(row) - at_origin) / row.sum() for row in np.diag(steps)]
    lengths = np.linalg.norm(G, axis=2)
    soft = np.arange(sum(widths)) >= sum(widths) - model.z.size * ("OUTPUTS" in tables.features)
    linear, quadratic = (np.asarray(each, float)[order[0]] for each in (qp.linear, qp.quadratic))

    add_qp_sizes(tables, mpc, sum(widths))
    if mpc.saturation == "follow":
        tables.constants["HARD_CHANNELS"] = int((~soft).sum())
    tables.groups["The rows under the controller alone: at_origin + situation' forecast"] = {
        "at_origin": at_origin,
        "forecast": np.vstack([F.T, *from_bias]),
    }
    tables.groups["How each channel's last row answers to w. A departure is unscale w"] = {
        "response": G[-1],
        "row_length": np.where(soft & (lengths <= _NO_EFFECT * lengths[-1]), 0.0, lengths).ravel(),
        "unscale": np.asarray(state.problem.unscale, float),
    }
    add_prices(tables, linear, quadratic)


def add_qp_sizes(tables: Tables, mpc: MPC, channels: int) -> None:
    horizon = mpc.horizon
    tables.sizes["CHANNELS"] = (channels, "limited signals")
    tables.sizes["ROWS"] = (horizon * channels, f"those, over a horizon of {horizon} samples")
    tables.sizes["VARIABLES"] = (horizon * mpc.model.u.size, "the inputs, over that horizon")
    tables.features.add(mpc.saturation.upper())
    tables.constants["MOST_PIVOTS"] = min(most_pivots(mpc), 2**31 - 1)


def add_prices(tables: Tables, linear: np.ndarray, quadratic: np.ndarray) -> None:
    tables.groups["A channel's violation e costs linear e + e^2 / (2 compliance)"] = {
        "linear": linear,
        "compliance": np.divide(0.5, quadratic, out=np.zeros_like(linear), where=quadratic > 0),
    }


def each_of(value: Numbers, size: int) -> np.ndarray:
    return np.array(np.broadcast_to(value, size), float)
