"""Where the recordings start, and where the fitted plant rests."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cstr_jax.identification.equations.likelihood import Likelihood
from cstr_jax.identification.equations.scoring import with_accurate_step
from cstr_jax.identification.verdict import Doubt
from cstr_jax.model.plant import Plant
from cstr_jax.model.steady import steady_state


class NotFiniteError(ValueError):
    """The plant's equations run away on a recording."""


def with_first_guesses(
    likelihood: Likelihood, before: Sequence[tuple[Plant, np.ndarray]]
) -> Likelihood:
    """With a step that works; unknown starts get the likelier of two guesses, and a spread.

    `before` has the plant and its input before each recording.
    """
    point, guesses = np.zeros(likelihood.size), [likelihood]
    if likelihood.start_spread is not None:
        at_rest = likelihood.starts.copy()
        for number, (plant, u) in enumerate(before):
            with suppress(ValueError), np.errstate(all="ignore"):
                at_rest[number] = steady_state(plant, u=u).x
        guesses.append(replace(likelihood, starts=at_rest))
    tried = [with_accurate_step(guess, point) for guess in guesses]
    likelihood, at, _ = min(tried, key=lambda each: each[1].cost)
    if not np.isfinite(at.cost):
        raise NotFiniteError(
            "the plant's equations or their derivatives are not finite on this recording, even at "
            f"a step of {likelihood.step:.3g}; check the units of t, u and y, and give closer "
            "first guesses in params, or the start as x0"
        )
    if likelihood.start_spread is None:
        return likelihood
    runs = [likelihood.filtered(point, number) for number in range(len(before))]
    sizes = np.vstack([np.abs(run.x) + 3 * np.sqrt(np.abs(run.x_variance)) for run in runs])
    spread = np.nanmax(sizes, axis=0)
    return replace(likelihood, start_spread=np.where(spread > 0, spread, 1.0))


def at_rest(plant: Plant, x: np.ndarray, u: np.ndarray, y: np.ndarray) -> tuple[Plant, list[Doubt]]:
    """With its nominal point at rest near the recorded rows, and a doubt if there is none."""
    u_rest, x_guess = np.median(u, axis=0), np.median(x, axis=0)
    own = plant.u_nominal
    if own is not None and ((u.min(axis=0) <= own) & (own <= u.max(axis=0))).all():
        u_rest = np.asarray(own)
    # An integrating plant rests at one input alone, so the level is given instead.
    wanted: list[dict[str, np.ndarray]] = [{"u": u_rest}]
    if not np.isnan(y).all(axis=0).any():
        wanted.append({"y": np.nanmedian(y, axis=0), "u_guess": u_rest})
    for given in wanted:
        with suppress(ValueError), np.errstate(all="ignore"):
            rest = steady_state(plant, x_guess=x_guess, **given)
            return plant.replace(x_nominal=rest.x, u_nominal=rest.u), []
    text = (
        "The fitted plant has no steady state near the recording, so its x_nominal and u_nominal "
        "are not at rest. Find an operating point with steady_state before you design."
    )
    return plant.replace(x_nominal=x_guess, u_nominal=u_rest), [Doubt(text)]
