"""The MPC for a tuned PI, with the settings that the user left open chosen for its limits."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI
from cstr_jax.model.linearization import LinearModel
from cstr_jax.simulation.workload import progress_bar
from cstr_jax.study.limits.diagnosis import likely_causes
from cstr_jax.study.limits.reach import USUAL_HORIZON, Reach
from cstr_jax.study.limits.search import Setting, cheapest_setting, slowest_sufficient_filter
from cstr_jax.study.limits.settings import (
    Candidates,
    as_back_off,
    limited_outputs,
    require_share,
)
from cstr_jax.study.limits.trials import FEW_RUNS, MUCH, TRIVIAL, Trials
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem

_CLEARLY_LESS = 0.8  # of the time out of range, for a remedy to be kept
_MOST_VARIABLES = 200  # in the QP of a longer horizon that is only a try
_FEWEST_SAMPLES = 30  # out of range, for a standard error that means something
_INPUT_LIMITS = ("u_min", "u_max")


class Choice(NamedTuple):
    """The `mpc`, and `notes` that say what was chosen for it."""

    mpc: MPC
    notes: tuple[str, ...]


def choose_mpc(
    problem: Problem,
    model: LinearModel,
    pi: PI,
    limits: TimeOutOfRange | None,
    *,
    back_off: Any,
    at_most: float | None,
    key: Array,
    runs: int,
    options: Mapping[str, Any],
    progress: bool,
    unit_free: bool = False,
) -> Choice:
    """Match an MPC to `pi`, choosing whatever `options` for `matched_mpc` leave open.

    A `back_off` of None is searched if there is an `at_most`, and is otherwise 0. No trial takes
    more than `runs` runs. `at_most` implies `unit_free`, which replaces the SDP's Gamma.
    """
    require_share(at_most, limits)
    room = as_back_off(back_off, limits, model.z.size)
    law = pi.replace(**{name: options[name] for name in _INPUT_LIMITS if name in options})
    reach = Reach.of(model, law, max(each.steps for each in problem.scenarios))
    given = {name: value for name, value in options.items() if value is not None}
    chosen: dict[str, Any] = {}
    if "Gamma" not in given and _takes_unit_free_gamma(model, unit_free, at_most):
        chosen["Gamma"] = reach.gamma
    if limits is None:
        return Choice(matched_mpc(model, pi, **{**options, **chosen}), ())
    limited = limited_outputs(limits, model.z.size)
    if "horizon" not in given:
        chosen["horizon"] = reach.horizon(limited)

    with progress_bar("Choosing the MPC" if progress else None, None, "trials") as bar:
        trials, few = Trials(problem, model, limits, key, bar), min(runs, FEW_RUNS)
        pi_share = trials.outcome(pi, few).share.mean if at_most is None else np.nan
        pi_share = min(pi_share, 1.0)  # infinite if a run failed
        enough = max(MUCH * pi_share, TRIVIAL) if at_most is None else float(at_most)

        def search(settings: dict[str, Any]) -> tuple[Candidates, Setting]:
            candidates = Candidates(model, pi, limits, room, {**options, **settings})
            if at_most is None:
                return candidates, slowest_sufficient_filter(
                    trials, candidates, room, few, pi_share
                )
            fixed = None if back_off is None else room
            return candidates, cheapest_setting(trials, candidates, fixed, enough, runs)

        candidates, best = search(chosen)
        for remedy in _remedies(reach, limited, given, "Gamma" in chosen):
            share = best.outcome.share.mean
            if share <= enough:
                break
            others, other = search(chosen | remedy)
            if other.outcome.share.mean < max(_CLEARLY_LESS * share, enough):
                chosen, candidates, best = chosen | remedy, others, other
        mpc, share = candidates.mpc(best.speed, best.room), best.outcome.share.mean
        notes = list(_notes(chosen, candidates, best))
        if at_most is None and TRIVIAL < share <= enough:  # more than that is for `explain`
            notes.append(f"About {share / pi_share:.0%} of the PI's time out of range remains.")
            notes += likely_causes(trials, mpc, few)

    if at_most is not None:
        notes += _notes_on_share(problem, best, back_off is None, enough, runs)
    return Choice(mpc, tuple(notes))


def first_to_be_tried(
    problem: Problem,
    draft: MPC,
    limits: TimeOutOfRange | None,
    options: Mapping[str, Any],
    at_most: float | None,
    unit_free: bool,
) -> MPC | None:
    """`draft` with the sizes that `choose_mpc` will start from; None if tuning may change them."""
    if limits is not None and options.get("horizon") is None:
        steps = max(each.steps for each in problem.scenarios)
        reach = Reach.of(draft.model, draft.controller, steps)
        if reach.horizon(limited_outputs(limits, draft.model.z.size)) != draft.horizon:
            return None
    chosen = _takes_unit_free_gamma(draft.model, unit_free, at_most)
    return dataclasses.replace(draft, own_gamma=chosen or options.get("Gamma") is not None)


def _takes_unit_free_gamma(model: LinearModel, unit_free: bool, at_most: float | None) -> bool:
    return model.u.size > 1 and (unit_free or at_most is not None)


def _remedies(
    reach: Reach, limited: np.ndarray, given: Mapping[str, Any], unit_free: bool
) -> Iterator[dict[str, Any]]:
    """Changes that each cost a compilation, and so wait until the limits are not kept."""
    inputs = reach.scale.size
    if inputs > 1 and not unit_free and "Gamma" not in given:
        yield {"Gamma": reach.gamma}
    longer = reach.longer_horizon(limited)
    if "horizon" not in given and longer is not None and longer * inputs <= _MOST_VARIABLES:
        yield {"horizon": longer}


def _notes(chosen: Mapping[str, Any], candidates: Candidates, best: Setting) -> Iterator[str]:
    if chosen.get("horizon", USUAL_HORIZON) != USUAL_HORIZON:
        yield f"The horizon is {chosen['horizon']} samples, to see a move take effect."
    if "Gamma" in chosen:
        yield "The inputs share a departure from the PI in a way that does not depend on units."
    if best.speed is not None and best.speed != candidates.usual_speed:
        cov = f"disturbance_cov = {_listed(candidates.disturbance_cov(best.speed))}"
        if candidates.reads_state:
            yield f"A Kalman filter estimates loads and model error, with {cov}."
        else:
            yield f"The filter expects {best.speed:g} times the usual change in the loads: {cov}."


def _notes_on_share(
    problem: Problem, best: Setting, searched: bool, at_most: float, runs: int
) -> Iterator[str]:
    if searched:
        aim = "the cheapest found for"
        if best.outcome.share.mean > at_most:
            aim = "which came nearest to"
        yield f"The back-off is {_listed(best.room)}, {aim} at_most = {at_most:g}."
    expected = at_most * sum(each.steps + 1 for each in problem.scenarios)
    if expected * runs < _FEWEST_SAMPLES and best.outcome.share.mean <= at_most:
        yield (
            f"{runs} runs are too few to be sure of so small a share: give runs = "
            f"{np.ceil(_FEWEST_SAMPLES / expected):.0f} or more."
        )


def _listed(values: np.ndarray) -> str:
    text = ", ".join(f"{value:.3g}" for value in values)
    return text if len(values) == 1 else f"[{text}]"
