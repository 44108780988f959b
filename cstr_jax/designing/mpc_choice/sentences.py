"""What was chosen for the MPC, in words."""

from collections.abc import Iterator

import numpy as np

from cstr_jax.designing.mpc_choice.filter_and_back_off import Setting
from cstr_jax.designing.mpc_choice.reach import USUAL_HORIZON
from cstr_jax.designing.mpc_choice.rounds import Found
from cstr_jax.drawing.text import listed
from cstr_jax.tuning.problem import Problem

FOLLOWS = (
    'Where an input saturates, the MPC clips it as the PI does: saturation="follow" did better '
    'than "anticipate".'
)
_FEWEST_SAMPLES = 30  # out of range, for a standard error that means something


def notes_on_settings(found: Found) -> Iterator[str]:
    chosen, candidates, best = found
    if chosen.get("horizon", USUAL_HORIZON) != USUAL_HORIZON:
        yield f"The horizon is {chosen['horizon']} samples, to see a move take effect."
    if "Gamma" in chosen:
        yield "The inputs share a departure from the PI in a way that does not depend on units."
    if best.speed is not None and best.speed != candidates.usual_speed:
        cov = f"disturbance_cov = {listed(candidates.disturbance_cov(best.speed))}"
        if candidates.reads_state:
            yield f"A Kalman filter estimates loads and model error, with {cov}."
        else:
            yield f"The filter expects {best.speed:g} times the usual change in the loads: {cov}."
    if "saturation" in chosen:
        yield FOLLOWS
    if "back_off" in chosen:
        yield (
            f"The back-off is {listed(best.room)}. Without it, the MPC is out of range more often "
            "than the PI."
        )


def notes_on_share(
    problem: Problem, best: Setting, searched: bool, at_most: float, runs: int
) -> Iterator[str]:
    if searched:
        aim = "the cheapest found for"
        if best.outcome.share.mean > at_most:
            aim = "which came nearest to"
        yield f"The back-off is {listed(best.room)}, {aim} at_most = {at_most:g}."
    expected = at_most * sum(each.steps + 1 for each in problem.scenarios)
    if expected * runs < _FEWEST_SAMPLES and best.outcome.share.mean <= at_most:
        yield (
            f"{runs} runs are too few to be sure of so small a share: give runs = "
            f"{np.ceil(_FEWEST_SAMPLES / expected):.0f} or more."
        )
