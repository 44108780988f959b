"""What a fitted model does in the long run. A `move` is all columns' deviation from rest."""

from collections.abc import Callable, Sequence

import numpy as np

from cstr_jax.identification.curves import (
    behind_output_curve,
    through_input_curve,
    through_output_curve,
)
from cstr_jax.identification.process_model import ProcessModel


def pushes(model: ProcessModel, move: np.ndarray) -> np.ndarray:
    """(..., ny, nu): what each path gets of `move` (..., nu), behind any curve at the input."""
    each, curve, inputs = move[..., None, :] + np.zeros(model.gain.shape), model.curve, model.inputs
    if curve is not None and curve.at == "input":
        knots = curve.knots - model.u_rest[:inputs, None]
        each[..., :inputs] = through_input_curve(each[..., :inputs], knots, curve.slopes)
    return each


def after_curve(model: ProcessModel, total: np.ndarray) -> np.ndarray:
    """(..., ny): the outputs' change, for the `total` of each one's paths."""
    if model.curve is None or model.curve.at == "input":
        return total
    return through_output_curve(
        total, model.curve.knots - model.y_rest[:, None], model.curve.slopes
    )


def before_curve(model: ProcessModel, y: np.ndarray) -> np.ndarray:
    """(..., ny): the total that gives the outputs `y`."""
    if model.curve is None or model.curve.at == "input":
        return y - model.y_rest
    knots = model.curve.knots - model.y_rest[:, None]
    return behind_output_curve(y - model.y_rest, knots, model.curve.slopes)


def effects(model: ProcessModel, move: np.ndarray) -> np.ndarray:
    """(ny, nu): each path's lasting response, or its rate, before any curve at the output."""
    return model.gain * pushes(model, move)


def change_of_outputs(
    model: ProcessModel, move: np.ndarray, time: np.ndarray | float = 0.0
) -> np.ndarray:
    """(ny,): where `move` leads. An integrating path is given `time` to act."""
    return after_curve(model, (effects(model, move) * np.where(model.integrating, time, 1)).sum(1))


def moves_to_knots(model: ProcessModel, i: int, j: int, move: np.ndarray) -> np.ndarray:
    """(knots,): what `move[j]` must be for the path from j to i to settle at each knot."""
    assert model.curve is not None
    if model.curve.at == "input":
        return model.curve.knots[j] - model.u_rest[j]
    wanted = np.array([before_curve(model, y)[i] for y in model.curve.knots.T])
    return move[j] + (wanted - effects(model, move)[i].sum()) / model.gain[i, j]


def characteristic(
    model: ProcessModel, i: int, j: int, u: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Values `u` of column j, by default those at the knots, and where output i settles for each.

    The other columns are at rest. For an integrating path, the result is the output's rate.
    """
    if u is None:
        u = model.u_rest[j] + moves_to_knots(model, i, j, 0 * model.u_rest)
    moves = np.outer(u - model.u_rest[j], np.eye(model.u_rest.size)[j])
    y = np.array([change_of_outputs(model, move, 1.0)[i] for move in moves])
    return u, y if model.integrating[i, j] else model.y_rest[i] + y


def local_slopes(model: ProcessModel, move: np.ndarray) -> np.ndarray:
    """(ny, inputs): the factor on each gain, once the plant has settled under `move`."""
    slopes, curve = np.ones((len(model.gain), model.inputs)), model.curve
    if curve is not None:
        u, y = model.u_rest + move, model.y_rest + change_of_outputs(model, move)
        for i, j in np.ndindex(slopes.shape):
            if curve.at == "input":
                slopes[i, j] = np.interp(u[j], curve.knots[j], curve.slopes[i, j])
            else:
                slopes[i, j] = np.interp(y[i], curve.knots[i], curve.slopes[i])
    return slopes


def lasting_paths(model: ProcessModel, columns: Sequence[int]) -> np.ndarray:
    """(ny, nu): the paths that count in the end: a row's integrating ones, if any in `columns`."""
    ramps = model.integrating & (model.gain != 0)
    return np.where(ramps[:, list(columns)].any(axis=1, keepdims=True), ramps, ~ramps)


def holding_move(
    model: ProcessModel,
    setpoint: np.ndarray,
    loads: np.ndarray,
    rows: Sequence[int],
    span: np.ndarray,
) -> np.ndarray:
    """The inputs' move that holds the outputs `rows` at `setpoint`, while `loads` last.

    `loads` is the move of the disturbances, and `span` the size of a large move of each input.
    """
    lasting = lasting_paths(model, range(model.inputs))
    ramps = (lasting & model.integrating).any(axis=1)
    wanted = np.where(ramps, 0.0, before_curve(model, setpoint))

    def excess(move: np.ndarray) -> np.ndarray:
        return ((effects(model, np.append(move, loads)) * lasting).sum(axis=1) - wanted)[list(rows)]

    return _least_move(excess, span, model.curve is None)


def reaching_move(
    model: ProcessModel, setpoint: np.ndarray, time: np.ndarray, span: np.ndarray
) -> np.ndarray:
    """The inputs' move that brings the outputs to `setpoint`, an integrating one within `time`."""
    wanted, scale = before_curve(model, setpoint), np.where(model.integrating, time, 1)

    def excess(move: np.ndarray) -> np.ndarray:
        return (effects(model, np.pad(move, (0, model.disturbances))) * scale).sum(axis=1) - wanted

    return _least_move(excess, span, model.curve is None)


def _least_move(
    excess: Callable[[np.ndarray], np.ndarray], span: np.ndarray, is_linear: bool
) -> np.ndarray:
    """A root of `excess`, or the nearest to one, whatever the signals' units."""
    at_rest = excess(0 * span)
    swings = np.array([excess(move) - at_rest for move in np.diag(span)])
    size, free = np.abs(swings).sum(axis=0), swings.any(axis=1)
    moves = np.diag(span)[:, free]
    if not free.any():
        return 0 * span
    size = np.where(size > 0, size, np.inf)
    if is_linear:
        return moves @ np.linalg.lstsq((swings[free] / size).T, -at_rest / size, rcond=1e-10)[0]
    from scipy.optimize import least_squares

    found = least_squares(lambda v: excess(moves @ v) / size, np.zeros(free.sum()), gtol=1e-12)
    return moves @ found.x
