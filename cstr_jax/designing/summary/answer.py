"""What a design comes to, in a few plain sentences."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from cstr_jax.control.margins import Margins
from cstr_jax.control.pid import has_separate_loops, kind_of
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.mpc_choice.diagnosis import keeps_a_limit_better, worst_excesses
from cstr_jax.designing.mpc_choice.trials import TRIVIAL, enough_share
from cstr_jax.designing.summary.gain_words import installation
from cstr_jax.drawing.text import in_words, percent, rounded
from cstr_jax.evidence.events import stretches
from cstr_jax.evidence.performance import SETTLED, Performance
from cstr_jax.model.signals import Labels
from cstr_jax.simulation.statistics import Estimate

if TYPE_CHECKING:
    from cstr_jax.designing.result import Design

_CHEAPER = 0.05  # of the PI's cost, for that alone to be worth an MPC
_ROBUST = 1.7  # peak sensitivity; above 2 the margins are thin
_MOST_STRETCHES = 3  # of time that are named


def answer(design: "Design") -> list[str]:
    """A line for each of: the gains, the limits, the MPC, the loop, the baseline, any advice."""
    first = design.comparison.bands[0][0]
    objection = _objection(design)
    verb = "The design has" if objection else "Install"
    lines = [
        objection,
        *installation(design.pi, first.labels, first.setpoint.shape[1], verb),
        " ".join(_the_limits(design)),
        " ".join(_the_mpc(design)),
        " ".join(_the_loop(design, first.labels)),
        " ".join(_the_baseline(design, first.labels)),
        *design.advice,
    ]
    return list(filter(None, lines))


def _objection(design: "Design") -> str:
    comparison, head = design.comparison, f"Do not install the {kind_of(design.pi)} alone:"
    if failed := comparison.failed[0]:
        return f"{head} it fails in {failed:,} of {comparison.runs:,} runs."
    is_stable = np.isfinite(design.margins.peak_sensitivity).all()
    return "" if is_stable else f"{head} it is unstable at {_where(design.margins)}."


def _where(margins: Margins) -> str:
    return margins.at or "an operating point"


def _the_loop(design: "Design", labels: Labels) -> Iterator[str]:
    performance, kind = design.comparison.performance, kind_of(design.pi)
    if _objection(design):
        return
    if response := performance and _response(performance["pi"], labels):
        yield f"In a typical run, the {kind} alone {response}."
    yield _robustness("Its" if response else f"The {kind}'s", design.margins)


def _response(figures: Performance, labels: Labels) -> str:
    """The worst of the loops, where that has a meaning."""
    parts, several = [], np.count_nonzero(~np.isnan(figures.mean_error.median)) > 1
    if not np.isnan(overshoot := np.fmax.reduce(figures.overshoot.median)):
        time = np.fmax.reduce(figures.settling_time.median)
        if overshoot >= 0.005:
            parts.append(f"overshoots by {'up to ' * int(several)}{overshoot:.0%}")
        elif np.isfinite(time):
            parts.append("does not overshoot")
        if np.isfinite(time):
            parts.append(f"settles in {rounded(time, labels.time_unit)}")
        else:
            parts.append(f"does not settle to within {SETTLED:.0%} of a step in the time it has")
    if sizes := _sizes(figures.load_deviation.median, labels):
        parts.append(f"lets a load cause an error of {sizes}")
    if not parts and (sizes := _sizes(figures.mean_error.median, labels)):
        parts.append(f"leaves a mean error of {sizes}")
    return in_words(parts)


def _sizes(values: np.ndarray, labels: Labels) -> str:
    shown = [(labels.signal("y", i), each) for i, each in enumerate(values) if not np.isnan(each)]
    return in_words(
        rounded(signal.scale * each, signal.unit)
        + f" in {signal.name}" * (len(shown) > 1 or not signal.unit)
        for signal, each in shown
    )


def _robustness(whose: str, margins: Margins) -> str:
    peak = float(margins.peak_sensitivity.max())
    if not np.isfinite(peak):
        return f"{whose} loop is unstable at {_where(margins)}."
    word = "thin" if margins.thin else "good" if peak <= _ROBUST else "fair"
    return f"{whose} stability margins are {word} (peak sensitivity {peak:.2f})."


def _the_baseline(design: "Design", labels: Labels) -> Iterator[str]:
    comparison = design.comparison
    if design.baseline_margins is None or comparison.performance is None:
        return
    old, new = (comparison.performance[name] for name in ("baseline", "pi"))
    if old.failed:
        yield f"The baseline fails in {old.failed:,} of {comparison.runs:,} runs."
    elif not new.failed and (loops := np.flatnonzero(old.mean_error.median > 0).tolist()):
        changes = (
            _change(new.mean_error.median[loop] / old.mean_error.median[loop] - 1)
            + f" in {labels.signal('y', loop).name}" * (len(loops) > 1)
            for loop in loops
        )
        whose = f"the {kind_of(design.pi)}'s"
        yield f"Against the baseline, {whose} mean error is {in_words(changes)}."
    yield _robustness("The baseline's", design.baseline_margins)
    laws, size = (design.pi, design.baseline), old.mean_error.median.size
    wirings = {tuple(followed_by(law, size)) for law in laws if law and has_separate_loops(law)}
    if len(wirings) > 1:
        yield "The baseline pairs the loops in another way; if yours does not, give it pairing."


def _change(share: float) -> str:
    if abs(share) < 0.005:
        return "about the same"
    if share < -0.99:
        return "over 99% lower"
    return f"{abs(share):.0%} {'higher' if share > 0 else 'lower'}"


def _keeps(share: Estimate, design: "Design") -> bool:
    return bool(share.mean <= (TRIVIAL if design.at_most is None else design.at_most))


def _the_limits(design: "Design") -> Iterator[str]:
    comparison, kind = design.comparison, kind_of(design.pi)
    if (shares := comparison.out_of_range) is None:
        yield "No output limit was given."
        return
    if shares.pi.mean == shares.mpc.mean == 0:
        yield f"The {kind} and the MPC both keep the limits, in all {comparison.runs:,} runs."
        return
    for name, who in (("pi", f"The {kind}"), ("mpc", "The MPC")):
        share: Estimate = getattr(shares, name)
        if share.mean == 0:
            yield f"{who} keeps the limits in all {comparison.runs:,} runs."
        elif not np.isfinite(share.mean):
            yield f"{who} cannot be said to keep the limits, since runs fail."
        else:
            sizes = worst_excesses(comparison, name)
            verb = "keeps the limits for all but" if _keeps(share, design) else "is out of range"
            worst = f", at worst by {sizes}" * bool(sizes)
            yield f"{who} {verb} {percent(share.mean)} of the time{worst}."
    if design.at_most is not None:
        yield f"You allowed {percent(design.at_most)}."


def _the_mpc(design: "Design") -> Iterator[str]:
    comparison, kind = design.comparison, kind_of(design.pi)
    cost, shares = comparison.cost, comparison.out_of_range
    if failed := comparison.failed[1]:
        yield f"Do not install the MPC: {failed:,} of its {comparison.runs:,} runs fail."
        return
    if comparison.failed[0]:
        yield "The MPC is worth having: none of its runs fail."
        return
    more = cost.difference.mean / abs(cost.pi.mean) if cost.pi.mean else 0.0
    pi_keeps, mpc_keeps = (
        shares is None or _keeps(getattr(shares, name), design) for name in ("pi", "mpc")
    )
    if not pi_keeps and keeps_a_limit_better(comparison, clearly=not mpc_keeps):
        falls_short = shares and shares.mpc.mean > enough_share(shares.pi.mean, design.at_most)
        short = ", though it does not keep the limits either" if falls_short else ""
        yield f"The MPC is worth having over the {kind}{short}."
    elif more < -_CHEAPER and cost.difference.interval[1] < 0 and (mpc_keeps or not pi_keeps):
        yield "The MPC is worth having for its lower cost."
    else:
        why = "" if pi_keeps else ", as it does not keep the limits clearly better"
        yield f"The MPC is not worth having over the {kind}{why}."
    if comparison.departures:
        if not (share := float(np.concatenate(comparison.departures).mean())):
            yield "It makes the same moves."
            return
        yield f"It departs from the {kind} in {percent(share)} of its moves{_when(design)}."
    yield f"Its cost is {_change(more)}."


def _when(design: "Design") -> str:
    """The few stretches of time that hold most departures, if there are such."""
    departures = design.comparison.departures
    scenario = int(np.argmax([each.sum() for each in departures]))
    shares, bands = departures[scenario], design.comparison.bands[scenario][0]
    found: list[tuple[int, int]] = []
    for first, last in stretches(shares >= 0.25 * shares.max()):
        is_near = found and first - found[-1][1] <= 0.05 * len(shares)
        found.append((found.pop()[0] if is_near else first, last))
    inside = sum(shares[first : last + 1].sum() for first, last in found)
    length = sum(last + 1 - first for first, last in found)
    if length > 0.7 * len(shares) or len(found) > _MOST_STRETCHES:
        return ""
    if inside <= 0.5 * np.concatenate(departures).sum():
        return ""
    unit = bands.labels.time_unit
    times = (
        f"from {rounded(bands.t[first])} to {rounded(bands.t[last], unit)}"
        if first < last
        else f"at {rounded(bands.t[first], unit)}"
        for first, last in found
    )
    return f", mostly {in_words(times)}" + f" of scenario {scenario + 1}" * (len(departures) > 1)
