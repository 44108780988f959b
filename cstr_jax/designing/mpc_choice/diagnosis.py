"""Whether an MPC falls short, and why, from the evidence in its runs."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from cstr_jax.control.mpc import MPC
from cstr_jax.control.preview import has_schedule
from cstr_jax.designing.mpc_choice.reach import Reach
from cstr_jax.designing.mpc_choice.saturation import clips, following, time_at_limits
from cstr_jax.designing.mpc_choice.settings import MPCRequest, bounds
from cstr_jax.designing.mpc_choice.trials import (
    CLEARLY_LESS,
    FEW_RUNS,
    Trials,
    enough_share,
)
from cstr_jax.drawing.text import in_words, percent, rounded
from cstr_jax.evidence.comparison import Comparison
from cstr_jax.evidence.performance import Paths
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import rank
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem

_NOTABLE = 0.25  # of the violation, for a cause to be named
_WIDER = 10.0  # times an input's limits, to see whether they are what holds the MPC back
_LEAST_DEAD_TIME = 3  # samples: any sampled loop takes one or two

_UNREACHED = "No input reaches {z} in the model. Add one that does, or drop its limit."
_SHORT_HORIZON = (
    "The horizon of {horizon} samples ends before a move is felt in {z}, after dead time and lag. "
    "Give horizon={needed}, or leave it open."
)
_START = (
    "{z} starts outside its limits, and the way back is {part} of its time out of range. Start "
    "the scenario inside them."
)
_UNMEASURED = (
    "{z} is an unmeasured output, so the MPC keeps only its estimate in range, and a load or "
    "model error biases that. Add a sensor for it, with pairing= if no loop is to act on it, or "
    "give a larger back_off."
)
_SCATTER = (
    "Noise{drawn} carries {z} over a limit that the typical run keeps, for {part} of its time out "
    "of range. Give a larger back_off, or give at_most and leave back_off open."
)
_DEAD_TIME = (
    "Because of {wait}, a move takes {felt} to be felt in {z}, and {part} of its time out of "
    "range comes within that long of leaving the range. Measure the disturbance and name it in "
    "measured=, so that the MPC acts earlier, or give a larger back_off."
)
_MODEL = (
    "The model is the likely cause: {z} stays out of range after a move has had time to act, and "
    "the inputs' limits do not explain it. Give a model that is nearer the plant at the limit, "
    "leave disturbance_cov and the slack weights open, and check that all limits can hold at once."
)
_ANTICIPATION = (
    'An input saturates, and with saturation="anticipate" the MPC departs from the PI early, and '
    'with every input, to avoid that. With saturation="follow" it costs {cost}{out}.'
)
_FALSE_ALARMS = (
    "It departs from the PI for violations that it predicts, and that either do not come or "
    "cannot be avoided. Use the PI, or give a smaller back_off or a better model."
)
_UNFORESEEN = (
    "A limit is a schedule, and the MPC learns of each change only as it comes. Give preview=, "
    'such as ["z_min"] or ["setpoint"], so that it sees them ahead.'
)
_NO_LIMIT = "It has no output limit to keep, so use the PI."
_DEARER = 0.002  # of the PI's cost; less makes no practical difference


class Blame(NamedTuple):
    """Shares of time out of range, for each output. The parts of `total` exclude each other."""

    total: np.ndarray
    start: np.ndarray  # out of range since the first sample
    scatter: np.ndarray  # while the typical run is at or inside the limit
    early: np.ndarray  # too soon after leaving the range for a move to be felt
    lasting: np.ndarray
    deep: np.ndarray  # `early` and `lasting`, if they pass the limit much farther than `scatter`


def explain(
    problem: Problem,
    model: LinearModel,
    mpc: MPC,
    wanted: MPCRequest,
    comparison: Comparison,
    key: Array,
) -> tuple[str, ...]:
    """Nothing if the MPC does its job; else how it falls short, and the likely causes."""
    if not np.isfinite(comparison.cost.mpc.mean):  # the comparison has warned of the failed runs
        return ()
    out_too_often = _verdict_on_limits(comparison, wanted.at_most)
    verdicts = (*out_too_often, *_verdict_on_cost(comparison))
    if not verdicts:
        return ()
    trials = Trials(problem, model, wanted.limits, key)
    # A rare violation takes more runs to be seen at all.
    share = comparison.out_of_range.mpc.mean if comparison.out_of_range and out_too_often else 1.0
    runs = min(comparison.runs, max(FEW_RUNS, int(1 / share)))
    if anticipation := _anticipation(trials, mpc, runs, bool(out_too_often)):
        return (*verdicts, anticipation)
    if out_too_often:
        return (*verdicts, *likely_causes(trials, mpc, runs))
    return (*verdicts, _NO_LIMIT if wanted.limits is None else _FALSE_ALARMS)


def _verdict_on_limits(comparison: Comparison, at_most: float | None) -> tuple[str, ...]:
    if (shares := comparison.out_of_range) is None:
        return ()
    share, pi_share = shares.mpc.mean, shares.pi.mean
    if share <= enough_share(pi_share, at_most) and not shares.difference.interval[0] > 0:
        return ()
    against = f"the PI's {percent(pi_share)}" if np.isfinite(pi_share) else "a PI that fails"
    missed = f", and so misses at_most = {at_most:g}" if at_most and share > at_most else ""
    verdict = f"The MPC is out of range {percent(share)} of the time, against {against}{missed}."
    sizes = worst_excesses(comparison, "mpc")
    return (verdict + f" Its worst excess is {sizes}." * bool(sizes),)


def _verdict_on_cost(comparison: Comparison) -> tuple[str, ...]:
    cost = comparison.cost
    dearer = cost.difference.interval[0] > 0 and cost.difference.mean > _DEARER * abs(cost.pi.mean)
    if not dearer or keeps_a_limit_better(comparison):
        return ()
    return (
        f"The MPC costs more than the PI, {cost.mpc.mean:.4g} against {cost.pi.mean:.4g}, and "
        "keeps no limit better.",
    )


def keeps_a_limit_better(comparison: Comparison, clearly: bool = False) -> bool:
    """The MPC is out of range less often; or no more often, and by less."""
    shares, worst = comparison.out_of_range, comparison.worst_excess
    if shares is None:
        return False
    low, high = shares.difference.interval
    less_often = high < 0 and (not clearly or shares.mpc.mean < CLEARLY_LESS * shares.pi.mean)
    if less_often or worst is None:
        return less_often
    by_less = (worst.mpc < CLEARLY_LESS * worst.pi).any() and (worst.mpc <= worst.pi).all()
    return bool(low <= 0 and by_less)


def worst_excesses(comparison: Comparison, name: str) -> str:
    """Those of the "pi" or the "mpc", in words. Empty if there is none."""
    if comparison.worst_excess is None:
        return ""
    labels, worst = comparison.bands[0][0].labels, getattr(comparison.worst_excess, name)
    signals = {output: labels.signal("z", output) for output in np.flatnonzero(worst).tolist()}
    return in_words(
        f"{rounded(z.scale * worst[output], z.unit)} in {z.name}" for output, z in signals.items()
    )


def _anticipation(trials: Trials, mpc: MPC, runs: int, out_too_often: bool) -> str | None:
    """The cause, if following the PI's clipping would take away most of what is wrong."""
    if mpc.saturation == "follow" or not clips(trials, mpc.controller, runs):
        return None
    now, then = (trials.outcome(each, runs) for each in (mpc, following(mpc)))
    cheaper = then.cost < now.cost and then.share.mean <= now.share.mean
    if not (then.share.mean < 0.5 * now.share.mean if out_too_often else cheaper):
        return None
    out = f", and is out of range {percent(then.share.mean)} of the time" * bool(trials.limits)
    return _ANTICIPATION.format(cost=f"{then.cost:.4g}", out=out)


def likely_causes(trials: Trials, mpc: MPC, runs: int) -> list[str]:
    """A sentence for each, with its remedy, the weightiest first."""
    problem, model = trials.problem, trials.model
    reach = Reach.of(model, mpc.controller, max(each.steps for each in problem.scenarios))
    paths = trials.paths(mpc, runs)
    parts = [_blame(each, trials.limits, reach) for each in paths]
    blame = Blame(*np.tensordot(problem.weights / problem.weights.sum(), parts, 1))
    if not blame.total.any():
        return ["It happens too seldom to show a cause. Give a larger back_off, or more runs."]
    held = list(_input_limits(trials, mpc, paths, runs))
    outputs = np.flatnonzero(blame.total >= _NOTABLE * blame.total.max()).tolist()
    causes = held + [
        cause
        for output in outputs
        for cause in _output_causes(trials, mpc, reach, blame, output, bool(held))
    ]
    causes += [(np.inf, _UNFORESEEN)] * (has_schedule(mpc) and not mpc.preview)
    return [sentence for _, sentence in sorted(causes, key=lambda cause: -cause[0])]


def _blame(paths: Paths, limits: TimeOutOfRange | None, reach: Reach) -> Blame:
    z = paths.z
    if not len(z):
        return Blame(*np.zeros((6, z.shape[2])))
    low, high = bounds(limits, z.shape[2])
    excess = np.maximum(low - z, z - high)
    out, sample = excess > 0, np.arange(z.shape[1])[:, None]
    last_inside = np.maximum.accumulate(np.where(out, -1, sample), axis=1)
    # A run that starts outside and never comes back has more wrong with it than its start.
    start = out & (last_inside < 0) & ~out.all(axis=1, keepdims=True)
    scatter = out & ~start & (np.median(excess, axis=0) < 0.5 * z.std(axis=0))
    rest = out & ~start & ~scatter
    early = rest & (sample - last_inside <= reach.felt)
    farthest, by_noise = (np.where(each, excess, 0).max(axis=(0, 1)) for each in (rest, scatter))
    parts = (out, start, scatter, early, rest & ~early, rest & (farthest > 2 * by_noise))
    return Blame(*(each.mean(axis=(0, 1)) for each in parts))


def _input_limits(
    trials: Trials, mpc: MPC, paths: list[Paths], runs: int
) -> Iterator[tuple[float, str]]:
    """An MPC often touches an input's limit. It is a cause only if more room would help."""
    law, inputs = mpc.controller, trials.model.u.size
    u = np.concatenate([each.u.reshape(-1, inputs) for each in paths])
    touching = time_at_limits(law, paths, trials)
    span = law.u_max - law.u_min
    more = (_WIDER - 1) / 2 * np.where(np.isfinite(span) & (span > 0), span, np.abs(u).max() + 1)
    more = more if np.ndim(law.u_min) and np.ndim(law.u_max) else more.max()
    level = {"u_min": law.u_min - more, "u_max": law.u_max + more}
    kinds = {"limit": (touching["limit"], level)}
    if "rate limit" in touching:
        rates = {name: getattr(law, name) for name in ("rate_min", "rate_max")}
        faster = {name: _WIDER * rate for name, rate in rates.items() if rate is not None}
        kinds["rate limit"] = (touching["rate limit"], faster)
    kinds = {name: kind for name, kind in kinds.items() if kind[0].any()}
    if not kinds:
        return
    now, found = trials.outcome(mpc, runs), False
    share = now.share.mean
    for names in [*([name] for name in kinds), *[list(kinds)] * (len(kinds) > 1)]:
        if len(names) > 1 and found:
            return
        changes = {key: value for name in names for key, value in kinds[name][1].items()}
        freed = dataclasses.replace(mpc, controller=law.replace(**changes))
        then = trials.outcome(freed, runs)
        left = then.share.mean
        if np.isfinite(share) and left < (1 - _NOTABLE) * share and then.keeps_limits_like(now):
            found, touched = True, np.max([kinds[name][0] for name in names], axis=0)
            sentence = (
                f"An input is at its {' or '.join(names)}: u[{touched.argmax()}], for "
                f"{percent(touched.max())} of the time. With {_WIDER:g} times the room, "
                f"{1 - left / share:.0%} of the time out of range goes. Widen "
                f"{' and '.join(changes)} if the plant allows it, "
                "or move the setpoint away from the output's limit."
            )
            yield 1 - left / share, sentence


def _output_causes(
    trials: Trials, mpc: MPC, reach: Reach, blame: Blame, output: int, held: bool
) -> Iterator[tuple[float, str]]:
    """Each with the part of the violation that it accounts for."""
    model = trials.model
    _, start, scatter, early, lasting, deep = (each[output] / blame.total[output] for each in blame)
    first, felt = int(reach.first[output]), int(reach.felt[output])

    def cause(part: float, sentence: str, **details: object) -> tuple[float, str]:
        return part, sentence.format(z=f"z[{output}]", part=percent(part), **details)

    if first == 0:
        yield cause(1.0, _UNREACHED)
        return
    if mpc.horizon < felt:
        needed = reach.horizon(np.arange(model.z.size) == output)
        yield cause(1.0, _SHORT_HORIZON, horizon=mpc.horizon, needed=needed)
        return
    if start >= _NOTABLE:
        yield cause(start, _START)
    unmeasured = rank(np.vstack([model.C, model.Cz[output]])) > rank(model.C)
    if unmeasured and 1 - start >= _NOTABLE:
        yield cause(early + lasting + scatter / 2, _UNMEASURED)
    if scatter >= _NOTABLE:
        drawn = any(each.draw_params is not None for each in trials.problem.scenarios)
        yield cause(scatter, _SCATTER, drawn=" or the spread of the drawn parameters" * drawn)
    if early + lasting < _NOTABLE and not (deep and scatter >= _NOTABLE):
        return
    # A load gathers way for as long as it goes unanswered, so the way back takes longer still.
    slow = felt > _LEAST_DEAD_TIME and early >= _NOTABLE * (early + lasting)
    if slow or (early > lasting and not held and not unmeasured):
        wait = "dead time" if first > _LEAST_DEAD_TIME else "dead time, lag or inverse response"
        yield cause(early, _DEAD_TIME, wait=wait, felt=f"{felt} sample{'s' * (felt > 1)}")
    elif not held and not unmeasured:
        yield cause(lasting, _MODEL)
