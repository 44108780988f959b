"""The MPC for a tuned PI, with the settings that the user left open chosen for its limits."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI
from cstr_jax.designing.mpc_choice.diagnosis import likely_causes
from cstr_jax.designing.mpc_choice.filter_and_back_off import Setting
from cstr_jax.designing.mpc_choice.reach import USUAL_HORIZON, Reach
from cstr_jax.designing.mpc_choice.rounds import Found, Rounds, Trial
from cstr_jax.designing.mpc_choice.saturation import can_clip, clips, does_better, following
from cstr_jax.designing.mpc_choice.settings import MPCRequest, as_back_off, limited_outputs
from cstr_jax.designing.mpc_choice.trials import FEW_RUNS, TRIVIAL, Trials
from cstr_jax.drawing.text import listed
from cstr_jax.host.aliases import Keywords
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.workload import progress_bar
from cstr_jax.tuning.problem import Problem

_MOST_VARIABLES = 200  # in the QP of a longer horizon that is only a try
_INPUT_LIMITS = ("u_min", "u_max")
_FOLLOWS = (
    'Where an input saturates, the MPC clips it as the PI does: saturation="follow" did better '
    'than "anticipate".'
)
_FEWEST_SAMPLES = 30  # out of range, for a standard error that means something


class Choice(NamedTuple):
    """The `mpc`, and `notes` that say what was chosen for it. Only limits call for a `trial`."""

    mpc: MPC
    notes: tuple[str, ...]
    trial: Trial | None = None


def choose_mpc(
    problem: Problem,
    model: LinearModel,
    pi: PI,
    wanted: MPCRequest,
    key: Array,
    runs: int,
    progress: bool,
    plant: Plant | None = None,
) -> Choice:
    """Match an MPC to `pi`, choosing what is left open. No trial takes more than `runs` runs.

    With a `plant`, it predicts with that, and `model` only tells how soon a move is felt.
    """
    limits, back_off, at_most, options = wanted[:4]
    room = as_back_off(back_off, limits, model.z.size)
    law = pi.replace(**{name: options[name] for name in _INPUT_LIMITS if name in options})
    reach = Reach.of(model, law, max(each.steps for each in problem.scenarios))
    given = {name: value for name, value in options.items() if value is not None}
    chosen: dict[str, object] = {}
    if plant is not None and limits is None:
        return Choice(matched_mpc(plant, pi, **options), ())
    if plant is None and "Gamma" not in given and _takes_unit_free_gamma(model, wanted):
        chosen["Gamma"] = reach.gamma
    few = min(runs, FEW_RUNS)
    if limits is None:
        mpc = matched_mpc(model, pi, **{**options, **chosen})
        if "saturation" not in given and can_clip(mpc.controller):
            # With no output limit, an MPC that follows is its own law, which is cheap to simulate.
            outcome = Trials(problem, model, None, key).outcome
            alone = outcome(mpc.controller, few)
            if does_better(alone, outcome(mpc, few), alone, 0.0):
                return Choice(following(mpc), (_FOLLOWS,))
        return Choice(mpc, ())
    limited = limited_outputs(limits, model.z.size)
    if "horizon" not in given:
        chosen["horizon"] = _first_horizon(reach, limited, given)
    remedies = list(_remedies(reach, limited, given, "Gamma" in chosen or plant is not None))
    has_span = np.isfinite(law.u_max - law.u_min).any()

    with progress_bar("Choosing the MPC" if progress else None, None, "trials") as bar:
        trials = Trials(problem, model, limits, key, bar)
        fixed = None if back_off is None else room
        rounds = Rounds(trials, pi, options, fixed, at_most, runs, plant)
        best = rounds.search(chosen)
        if plant is not None and has_span and "reserve" not in given:
            best = rounds.with_best_reserve(best)
        best = rounds.remedied(best, remedies)
        if plant is None and "saturation" not in given and clips(trials, best.mpc.controller, few):
            best = rounds.better_saturation(best, remedies)
        best = rounds.backed_off_if_worse(best)
        notes = list(_notes_on_settings(best))
        if at_most is None and TRIVIAL < best.share <= rounds.enough:  # more is for `explain`
            notes.append("A small part of the PI's time out of range remains.")
            notes += likely_causes(trials, best.mpc, few)

    if at_most is not None:
        notes += _notes_on_share(problem, best.setting, back_off is None, rounds.enough, runs)
    return Choice(best.mpc, tuple(notes), rounds.trial_of(best))


def first_to_be_tried(problem: Problem, draft: MPC, wanted: MPCRequest) -> MPC | None:
    """`draft` with the sizes that `choose_mpc` will start from; None if tuning may change them."""
    limits, options = wanted.limits, wanted.options
    if limits is not None and options.get("horizon") is None:
        steps = max(each.steps for each in problem.scenarios)
        reach = Reach.of(draft.model, draft.controller, steps)
        limited = limited_outputs(limits, draft.model.z.size)
        if _first_horizon(reach, limited, options) != draft.horizon:
            return None
    chosen = _takes_unit_free_gamma(draft.model, wanted)
    return dataclasses.replace(draft, own_gamma=chosen or options.get("Gamma") is not None)


def _takes_unit_free_gamma(model: LinearModel, wanted: MPCRequest) -> bool:
    return model.u.size > 1 and (wanted.unit_free or wanted.at_most is not None)


def _remedies(
    reach: Reach, limited: np.ndarray, given: Keywords, unit_free: bool
) -> Iterator[Keywords]:
    """Changes that each cost a compilation, and so wait until the limits are not kept."""
    inputs = reach.scale.size
    if inputs > 1 and not unit_free and "Gamma" not in given:
        yield {"Gamma": reach.gamma}
    longer, first = reach.longer_horizon(limited) or 0, _first_horizon(reach, limited, given)
    if "horizon" not in given and first < longer <= _MOST_VARIABLES / inputs:
        yield {"horizon": longer}


def _first_horizon(reach: Reach, limited: np.ndarray, options: Keywords) -> int:
    """With a forecast there is something to prepare for, which takes longer than to react."""
    usual = reach.horizon(limited)
    room = _MOST_VARIABLES // reach.scale.size
    return max(usual, min(2 * usual, room)) if options.get("preview") else usual


def _notes_on_settings(found: Found) -> Iterator[str]:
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
    if chosen.get("reserve"):
        yield f"A plan keeps {chosen['reserve']:.0%} of each input's span in reserve at both ends."
    if "saturation" in chosen:
        yield _FOLLOWS
    if "back_off" in chosen:
        yield (
            f"The back-off is {listed(best.room)}. Without it, the MPC is out of range more often "
            "than the PI."
        )


def _notes_on_share(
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
