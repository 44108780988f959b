"""What the C needs to look ahead, and to follow output limits that are schedules."""

import numpy as np

from cstr_jax.control.mpc import MPC
from cstr_jax.control.outage import MOST_SAMPLES
from cstr_jax.control.prediction import limits_vary, soft_rows
from cstr_jax.control.preview import SETPOINT, previewed_disturbances
from cstr_jax.export.tables import Tables, each_of, output_limits


def add_future(tables: Tables, mpc: MPC) -> None:
    """After the MPC's other tables."""
    features, (low, high) = tables.features, output_limits(mpc)
    if limits_vary(mpc) or "NONLINEAR" in features:
        features |= {"MOVING_LIMITS", "ROW_LIMITS"}
    if mpc.preview or "MOVING_LIMITS" in features:
        tables.sizes["HORIZON"] = (mpc.horizon, "samples")
    if max(len(low), len(high)) > 1:
        features |= {"SCHEDULE", "CLOCK"}
        tables.constants |= {"MIN_SAMPLES": len(low), "MAX_SAMPLES": len(high)}
        # A limit that is no schedule is in the state, where the user may also widen it.
        tables.groups["The output limits by sample. The last row holds"] = {
            "scheduled_z_min": low.ravel() if len(low) > 1 else each_of(-np.inf, low.size),
            "scheduled_z_max": high.ravel() if len(high) > 1 else each_of(np.inf, high.size),
        }
    if "CLOCK" in features:
        tables.constants["LAST_SAMPLE"] = MOST_SAMPLES
    if not mpc.preview:
        return
    features.add("PREVIEW")
    if SETPOINT in mpc.preview:
        features.add("SETPOINTS")
    if soft_rows(mpc):
        features.add("TOLD_LIMITS")
    if "OUTPUTS" in features:
        tables.groups["The room kept to limits that are told ahead"] = {"back_off": back_off(mpc)}
    if (columns := forecast_columns(mpc)).any():
        features.add("FORECAST")
        tables.groups["Which measured disturbances are told ahead"] = {"is_forecast": columns}


def back_off(mpc: MPC) -> np.ndarray:
    return each_of(0.0 if mpc.back_off is None else mpc.back_off, mpc.model.z.size)


def forecast_columns(mpc: MPC) -> np.ndarray:
    """For each entry of the measured disturbances, whether the MPC is told of it ahead."""
    if (measured := mpc.model.measured) is None:
        return np.zeros(0, bool)
    told = previewed_disturbances(mpc.preview)
    return np.repeat([name in told for name in measured.names], measured.sizes)
