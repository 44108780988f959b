"""Why a loop is not stable: the gains, or a model on which no gains could work."""

import numpy as np

from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import describe_pole, unreachable_pole

_NO_DERIVATIVE = (
    "A bisection, rounding, a comparison or a saturated clip has a slope of zero. Linearise a "
    "plant in which it is a smooth function, or at another point, or write the LinearModel yourself"
)


def require_stabilising(
    A: np.ndarray, B: np.ndarray, K: np.ndarray, model: LinearModel | None = None
) -> None:
    """Raise unless `A - B K` is stable. `model` is the plant's part, to look for the cause in."""
    poles = np.linalg.eigvals(A - B @ K)
    worst = complex(poles[np.abs(poles).argmax()])
    if abs(worst) < 1 - 1e-10:
        return
    advice = "Check the signs of the gains, and try smaller ones"
    if model is not None and (cause := dead_signal(model)):
        # An integrator that waits for ever, or one of the model's own poles, unmoved.
        if np.abs(np.append(np.linalg.eigvals(model.A), 1) - worst).min() < 1e-6:
            raise ValueError(
                f"{cause}. As it is, the closed loop keeps a pole at {describe_pole(worst)}"
            )
        advice += f". Also, {cause}"
    elif (stuck := unreachable_pole(A, B)) is not None:
        advice = (
            f"No gain could, since no input moves the pole at {describe_pole(stuck)}: the model "
            "cannot be stabilised. Add an input that acts on that state, or remove the state"
        )
    raise ValueError(
        f"the controller does not stabilise the model: the closed loop has a pole at "
        f"{describe_pole(worst)}, not inside the unit circle. {advice}"
    )


def flat_measurement(model: LinearModel) -> str | None:
    """What to say if a measurement does not change with the state."""
    if not (flat := _names("y", ~np.asarray(model.C).any(axis=1))):
        return None
    return (
        f"the measurement {flat} has no derivative with respect to the state at the operating "
        f"point (C = 0 in that row), so the model shows no response in it. {_NO_DERIVATIVE}"
    )


def dead_signal(model: LinearModel) -> str | None:
    """What to say if a measurement or an input is cut off from the loop."""
    if cause := flat_measurement(model):
        return cause
    # Follow the paths, because an input with dead time first enters a chain of stored values.
    links, reached = (np.asarray(model.A) != 0).astype(float), np.asarray(model.B) != 0
    while ((further := reached | (links @ reached > 0)) != reached).any():
        reached = further
    paths = (np.asarray(model.C) != 0) @ reached
    if idle := _names("u", ~paths.any(axis=0)):
        return (
            f"the input {idle} has no effect on any measurement at the operating point: the "
            f"derivative is zero (B = 0) or leads to no measured state. {_NO_DERIVATIVE}"
        )
    if unmoved := _names("y", ~paths.any(axis=1)):
        return (
            f"no input has an effect on the measurement {unmoved} at the operating point: the "
            f"derivative is zero along every path to it. {_NO_DERIVATIVE}"
        )
    return None


def _names(signal: str, chosen: np.ndarray | np.bool_) -> str:
    return ", ".join(f"{signal}[{i}]" for i in np.flatnonzero(chosen))
