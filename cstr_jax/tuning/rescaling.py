"""From gains that are fragile or unstable to stable ones, by their sizes and signs."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from cstr_jax.tuning.coordinates import Coordinates
from cstr_jax.tuning.robustness import PeakSensitivity
from cstr_jax.tuning.tunables import Parameters

_GAINS = ("kp", "ki", "kd", "K")
_POWERS = (0, -0.5, 0.5, -1, -2, -3, -4, -5, -6, -8, -11, -15, 1, 2, 3, 5, 7, 10)
# Powers of 2 for all gains, and further ones for ki, the mildest change first.
_RESCALINGS = sorted(
    itertools.product(_POWERS, (0, -2, -5, -10)),
    key=lambda powers: abs(powers[0]) + abs(powers[1]),
)
_MOST_SIGN_PATTERNS = 16


def safest_rescaling(
    sensitivity: PeakSensitivity,
    parameters: Parameters,
    limits: np.ndarray,
    start: np.ndarray,
    bound: float,
) -> np.ndarray:
    """The mildest rescaling of `start` that keeps `bound`, or else the stable one that is nearest.

    Signs change only if no size is stable. Raises if nothing stable is found.
    """
    nearest, least_radius = start, np.inf
    for family in _families(parameters, start):
        best, least = None, np.inf
        for vector in map(np.array, dict.fromkeys(tuple(np.clip(v, *limits)) for v in family)):
            controller = parameters.unchecked(vector)
            if (radius := sensitivity.radius(controller)) < least_radius:
                nearest, least_radius = vector, radius
            if radius >= 1 or sensitivity.bands(controller).max() >= least:
                continue
            if (peak := sensitivity(controller)) < least:
                best, least = vector, peak
            if least <= bound:
                break
        if best is not None:
            return best
    vector = _with_least_poles(sensitivity, parameters, limits, nearest)
    if np.isinf(sensitivity(parameters.unchecked(vector))):
        raise ValueError(
            f"max_sensitivity = {bound:g} cannot be met: no values of "
            f"{', '.join(parameters.names)} were found that make the loop stable at "
            f"{sensitivity.worst(parameters.unchecked(vector)).margins.at}. Tune more of the "
            "gains, widen their bounds, or check that one controller can serve every "
            "operating point"
        )
    return vector


def _families(parameters: Parameters, start: np.ndarray) -> Iterator[list[np.ndarray]]:
    """The rescalings of `start`, for each choice of the loops' signs."""
    leaves = jax.tree.leaves(parameters.controller)
    shapes = [np.shape(leaves[leaf]) or (1,) for leaf, _ in parameters.places]
    entries = [np.unravel_index(i, s) for (_, i), s in zip(parameters.places, shapes, strict=True)]
    loops = np.array([entry[0] for entry in entries])
    stems = np.array(
        [name.split("[")[0] for name, part in parameters.slices.items() for _ in start[part]]
    )
    is_gain, is_ki = np.isin(stems, _GAINS), stems == "ki"
    patterns = itertools.product((1.0, -1.0), repeat=loops[is_gain].max(initial=0) + 1)
    signs = [np.array(each) for each in itertools.islice(patterns, _MOST_SIGN_PATTERNS)]
    # No factor moves a gain of 0, and an integrating plant needs some proportional action.
    idle = (stems == "kp") & (start == 0) & [entry[0] == entry[-1] for entry in entries]
    for base in [start, np.where(idle, 1.0, start)][: 1 + idle.any()]:
        for sign in (signs[0], -signs[0], *signs[1:-1]):
            signed = np.where(is_gain, sign[loops * is_gain], 1.0) * base
            yield [signed * 2.0 ** (every * is_gain + ki * is_ki) for every, ki in _RESCALINGS]


def _with_least_poles(
    sensitivity: PeakSensitivity, parameters: Parameters, limits: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """For a narrow range of stable gains, which rescaling can step over."""
    from scipy.optimize import minimize

    space = Coordinates.around(start, np.zeros(len(start)), limits)
    simplex = np.vstack([np.zeros(len(start)), 0.5 * np.eye(len(start))])
    found = minimize(
        lambda step: sensitivity.radius(parameters.unchecked(space.moved(start, step))),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex},
    )
    return space.moved(start, found.x)
