"""One output's fit with a static curve: the curve and the choice of forms take turns."""

from collections.abc import Sequence

import numpy as np

from cstr_jax.identification.estimation.bends import Bend, fit_bend
from cstr_jax.identification.estimation.form_choice import search
from cstr_jax.identification.estimation.output_fit import OutputFit, finish
from cstr_jax.identification.estimation.sifting import Sifted
from cstr_jax.identification.process_model import Place

_MOST_KNOTS = 7
_TURNS = 3


def input_knots(inputs: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Evenly over each input's range, and no more than the recorded levels can determine."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    shares = (inputs - low) / np.where(high > low, high - low, 1)
    levels = max(len(np.unique((20 * each).round())) for each in shares.T)
    if levels < 3:
        raise ValueError(
            f'{" and ".join(names)} took only two levels, which cannot show a curve="input". '
            "Record a test with three levels or more."
        )
    return np.linspace(low, np.where(high > low, high, low + 1), min(levels - 1, _MOST_KNOTS)).T


def fit_curved(sifted: Sifted, at: Place, knots: np.ndarray | None) -> OutputFit:
    """`knots` are for a curve at the input."""
    problem, structure, noise = sifted.problem, sifted.found.best.closest, None
    if knots is None:
        low, high = np.quantile(problem.y, [0.005, 0.995])
        knots = np.linspace([low], [high], _MOST_KNOTS).T
    bend, coefficients = Bend.straight(at, knots), problem.project(structure, None)[0]
    for turn in range(_TURNS):
        bend, structure, coefficients = fit_bend(problem, bend, structure, coefficients, noise)
        linear = bend.linearised(problem, structure, coefficients)
        if turn < _TURNS - 1:
            found = search(linear, sifted.choices)
        else:
            found = found._replace(best=found.best._replace(closest=structure, likeliest=structure))
        around = sifted._replace(whole=bend.warped(sifted.whole), problem=linear, found=found)
        fit = finish(around, (bend, bend.slopes_of_run(problem, structure, coefficients)))
        structure, noise = fit.solution.structure, fit.weighting
        found, coefficients = fit.sifted.found, fit.solution.coefficients
    return fit
