"""A model's error on a third of the data, when it is fitted to the other two."""

from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.drift_likelihood import Noise
from cstr_jax.identification.estimation.least_squares import refine
from cstr_jax.identification.estimation.regression import Regression, Solution, orthonormal, rms_of


class HeldOut(NamedTuple):
    """RMS errors on the `seen` thirds and the `unseen` one, and what white noise would give."""

    seen: float
    unseen: float
    expected: float


def held_out(
    problem: Regression, solution: Solution, weighting: Noise | None, third: int
) -> HeldOut | None:
    """None if the other thirds do not determine the model, as when they lack the only step."""
    structure, out = solution.structure, np.arange(len(problem.y)) * 3 // len(problem.y) == third
    k = sum(path.size for path in structure.paths) + structure.gains
    if not k or np.sum(~out) < 2 * len(solution.jacobian):
        return None
    # Offsets and starts are fitted to all rows, so only the paths' directions count.
    levels = orthonormal(solution.jacobian[k:])
    paths = orthonormal(solution.jacobian[:k] - solution.jacobian[:k] @ levels.T @ levels)
    rest = orthonormal(solution.jacobian[k:, ~out])
    kept = paths[:, ~out] - paths[:, ~out] @ rest.T @ rest
    shares = np.linalg.eigvalsh(kept @ kept.T)
    if not shares.size or shares[0] < 0.02:
        return None
    others = problem.rows(~out)
    noise = weighting and others.noise_like(weighting)
    refitted = refine(others, structure, noise, rough=True)
    errors = problem.levelled(refitted, others.project(refitted, noise)[0])[1]
    seen = float(np.std(errors[~out]))
    growth = float(np.sqrt(1 + np.sum(1 / shares - 1) / out.sum()))
    return HeldOut(seen, rms_of(errors[out]), seen * growth)
