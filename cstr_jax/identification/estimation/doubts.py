"""The reasons to doubt the fit of one output."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from cstr_jax.identification.estimation.review import Review
from cstr_jax.identification.estimation.sifting import soon_after_moves
from cstr_jax.identification.estimation.structures import merit
from cstr_jax.identification.estimation.unexplained import Apart, UnequalGains
from cstr_jax.identification.verdict import Doubt

_LONGER = "Record a longer test, with larger steps up and down."
_WORSE = 1.2  # one RMS error over another
_NOTABLE = 0.02  # of an output's range, as an RMS error
_UNEXPLAINED, _MOSTLY_UNEXPLAINED = 0.4, 0.65  # of an output's standard deviation
_WIDE_GAIN = 0.1  # the half-width of its interval, over the gain
_WIDE_RESPONSE = 0.035  # likewise, as an RMS over the step response


def doubts_about(review: Review) -> Iterator[Doubt]:
    for j in review.fit.feedback:
        if j < review.names.movable and not review.is_stirred(j):
            yield Doubt(
                f"{review.names.inputs[j]} follows {review.output}, as in closed loop, and little "
                "else moves it. The fit may show the controller rather than the plant. Step "
                "the setpoint, or confirm it with a step in manual.",
                grave=not review.effects,
            )
    if apart := review.fit.checks.apart:
        yield _unlike(review, apart)
    elif unequal := review.fit.checks.unequal:  # first, since it causes much of what follows
        yield _nonlinear(review, unequal)
    yield from _overall(review)
    yield from _of_the_data(review) if review.effects else ()
    for j in range(len(review.forms)):
        yield from _of_path(review, j) if j in review.effects else _of_omission(review, j)


def _overall(review: Review) -> Iterator[Doubt]:
    fit, output, checks = review.fit, review.output, review.fit.checks
    if not fit.structure.driven:
        if None not in review.forms:
            yield Doubt(f"With form=, no input was allowed to move {output}.", grave=True)
        else:
            yield Doubt(
                f"No input has an effect on {output} that stands out from its noise and "
                "drift. Check the columns, give the range of a signal that has fault codes "
                "with valid=, or record a longer test with larger steps.",
                grave=True,
            )
        return
    systematic = np.sqrt(max(review.error**2 - fit.noise**2, 0)) / review.deviation
    if systematic > _UNEXPLAINED or review.explained < 0.5:
        yield Doubt(
            f"The model explains only {max(review.explained, 0):.0%} of the variance of "
            f"{output}. Add the signals that disturb it with disturbances=, or record a test "
            "with larger steps.",
            grave=bool(systematic > _MOSTLY_UNEXPLAINED),
        )
    elif fit.slack > _WORSE and review.error > _NOTABLE / 2 * review.spread:
        yield Doubt(
            f"{output} drifts by {review.error:.3g} RMS, and the model depends on how that is "
            f"read. It was taken as a disturbance; as part of the response, it would leave "
            f"{review.error / fit.slack:.3g}. {_LONGER}"
        )
    if _is_beaten(review, *checks.baseline):
        own, flexible, _ = checks.baseline
        yield Doubt(
            f"A flexible linear model predicts {output} better, by {flexible:.3g} RMS against "
            f"{own:.3g} on data that neither saw. The plant has dynamics that this form lacks, "
            "so leave a margin in the tuning.",
            grave=own > 3 * flexible and own > _UNEXPLAINED * review.deviation,
        )
    held = fit.held_out
    if held and held.unseen > 2.5 * max(held.expected, _NOTABLE * review.spread):
        yield Doubt(
            f"Fitted without the last third of the data, the model misses {output} there by "
            f"{held.unseen:.3g} RMS, against {held.seen:.3g} before. The plant may have "
            "changed, or behave otherwise there."
        )


def _of_the_data(review: Review) -> Iterator[Doubt]:
    fit, output = review.fit, review.output
    for each in fit.sifted.history.blind:
        yield Doubt(
            f"An input moved during a gap in recording {each.recording + 1}, so the start of "
            f"the response of {output} is unknown. The dead time and the lags may be far off.",
        )
    if (pegged := fit.sifted.readings.pegged & fit.sifted.used).any():
        yield Doubt(
            f"{output} stands still at {fit.sifted.whole.y[pegged][-1]:.6g}, as at the end of "
            "the sensor's range. The gain may be far larger. Record a test with smaller steps."
        )
    soon, false = soon_after_moves(fit.sifted.whole, fit.structure, 3)[0], fit.sifted.false
    soon, false = soon[fit.sifted.readings.fresh], false[fit.sifted.readings.fresh]
    if (count := np.sum(soon & false)) and bdtrc(count - 1, false.sum(), soon.mean()) < 0.03:
        yield Doubt(
            f"Readings of {output} just after the input's moves were left out as false: "
            f"{count}. If they are real, the plant has a fast response that the model lacks."
        )
    if (values := len(np.unique(fit.sifted.problem.y))) < 5:
        yield Doubt(
            f"{output} takes only {values} values, which is too coarse to show its response. "
            "Record a test with larger steps, or with a finer or faster sensor."
        )
    if (share := fit.sifted.false.sum() / np.isfinite(fit.sifted.whole.y).sum()) > 0.25:
        yield Doubt(
            f"{share:.0%} of the readings of {output} are false or stuck. The model rests on "
            "the others, so check the sensor and its range."
        )


def _is_beaten(review: Review, own: float, flexible: float, clear: bool) -> bool:
    gain = np.sqrt(max(own**2 - flexible**2, 0))
    return bool(clear and own > _WORSE * flexible and gain > _NOTABLE / 2 * review.spread)


def _of_omission(review: Review, j: int) -> Iterator[Doubt]:
    own, flexible, clear = review.fit.checks.omitted[j]
    plain = own > 1.5 * flexible and own > _NOTABLE * review.spread
    if review.forms[j] is None and (_is_beaten(review, own, flexible, clear) or plain):
        yield Doubt(
            f"The model has no path {review.path(j)}, yet that input explains a part of the "
            f"error: {flexible:.3g} RMS remains of {own:.3g}. Give the path a form with "
            "form=, or record a test in which the input moves faster than the drift."
        )


def _of_path(review: Review, j: int) -> Iterator[Doubt]:
    fit, model, i, time = review.fit, review.model, review.i, review.names.time
    path, problem = fit.structure.paths[j], fit.sifted.problem
    gain, share = model.gain[i, j], review.effects[j] / max(review.effects.values(), default=1)
    low, high = (end[i, j] for end in review.intervals["gain"])
    watched = max((end - times[0] for times, end in review.moves(j)), default=0)
    lags = path.lags
    wide = (high - low) / 2 * share > _WIDE_GAIN * abs(gain)
    if share > 0.1 and watched < path.delay + (2 if wide else 1) * lags:
        yield Doubt(
            f"The test is too short: it follows the response {review.path(j)} for "
            f"{time(watched)}, and that takes over {time(path.delay + 2 * lags)} to settle. "
            "Record for longer."
        )
    elif path.form == "integrating" and review.forms[j] is None and _may_settle(review, j):
        yield Doubt(
            f"The response {review.path(j)} is still a ramp at the end, so the test may be too "
            'short. Record for longer, or give form="integrating" if the process is one.'
        )
    elif wide:
        yield Doubt(
            f"The gain {review.path(j)} may be anything from {low:.3g} to {high:.3g}. {_LONGER}",
            grave=bool(low * high <= 0 and share > 0.5),
        )
    elif (spread := fit.spans[j].response) * share > _WIDE_RESPONSE:
        yield Doubt(
            f"The step response {review.path(j)} is uncertain by "
            f"{f'{spread:.0%} of' if spread < 1 else 'more than'} its size. {_LONGER}"
        )
    first, last = (end[i, j] for end in review.intervals["delay"])
    scale = first + lags + problem.duration / 20 * (path.form == "integrating")
    if (update := fit.sifted.readings.update) * share > lags and path.form != "integrating":
        yield Doubt(
            f"{review.output} is read only every {time(update)}, which is too seldom to show how "
            f"it answers {review.names.inputs[j]}. The lags and the dead time are uncertain."
        )
    elif (last - first) * share > max(3 * problem.step, scale / 2):
        yield Doubt(
            f"The dead time {review.path(j)} may be anything from {first:.3g} to {time(last)}. "
            "Record a test with larger, sudden steps, or read the output more often.",
            grave=bool(last - first > problem.duration / 4 and share > 0.5),
        )


def _may_settle(review: Review, j: int) -> bool:
    """Whether a lag of a few times the test's length fits about as well as the integrator."""
    found, duration = review.fit.sifted.found, review.fit.sifted.problem.duration
    own = review.fit.structure.paths[j]
    if all(len(t) == 1 and end - t[0] < 6 * (own.delay + own.lag) for t, end in review.moves(j)):
        return True
    return any(
        trial.score < merit(found.best, duration)
        and path.form not in ("none", "integrating")
        and path.lags < 3 * duration
        for trial in found.rivals[j]
        for path in [trial.likeliest.paths[j]]
    )


def _unlike(review: Review, apart: Apart) -> Doubt:
    j, time = max(review.effects, key=review.effects.__getitem__), review.names.time
    each = []
    for own, coefficients in apart.fits:
        path, gain = own.paths[j], coefficients[own.gains_of(j)][0]
        lag, delay = time(path.lags), time(max(path.delay, 0))
        each.append(f"gain {gain:.3g}, lag {lag} and dead time {delay}")
    figures = "; ".join(each)
    return Doubt(
        f"The recordings differ: alone they leave {apart.rms:.3g} RMS of {review.output}, and "
        f"together {apart.joint:.3g}. In turn, the path {review.path(j)} has {figures}. The plant "
        "has changed, or is not linear between their levels.",
        grave=apart.joint > _UNEXPLAINED * review.deviation,
    )


def _nonlinear(review: Review, unequal: UnequalGains) -> Doubt:
    name, gain = review.names.inputs[unequal.j], review.model.gain[review.i, unequal.j]
    low, high = sorted([gain * unequal.low, gain * unequal.high])
    nearer = "test with the steps that the controller will make"
    cause, remedy = {
        "level": (f"the level of {name}", 'Fit that with curve="input"'),
        "output": (f"the level of {review.output}", 'Fit that with curve="output"'),
        "size": ("the size of the step", "Look for stiction or a rate limit"),
        "direction": ("the direction of the step", "Look for backlash or a drift"),
    }[unequal.cause]
    if review.model.curve or (unequal.cause == "level" and unequal.j >= review.names.movable):
        remedy = "Leave a margin in the tuning"
    return Doubt(
        f"The plant is not linear: the gain {review.path(unequal.j)} runs from {low:.3g} to "
        f"{high:.3g} with {cause}. {remedy}, or {nearer}.",
        grave=unequal.high > 4 * unequal.low,
    )
