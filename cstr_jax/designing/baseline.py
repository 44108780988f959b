"""The gains now in use, on the same actuator as the design's."""

import numpy as np

from cstr_jax.control.pid import PI, has_separate_loops, integrates
from cstr_jax.control.protocol import inputs_of
from cstr_jax.designing.first_pi.opening import usual_anti_windup
from cstr_jax.designing.request import Request
from cstr_jax.drawing.text import in_words
from cstr_jax.host.quoting import section
from cstr_jax.simulation.preflight import require_loop
from cstr_jax.simulation.scenario import measurement_count


def completed_baseline(request: Request, own: PI) -> tuple[PI | None, list[str]]:
    """The baseline with what it leaves open taken from `own`, and a sentence that says what.

    Bare gains would have an actuator without limits, a bias of 0 and no anti-windup. No installed
    loop is like that, so the comparison would mislead.
    """
    if (given := request.baseline) is None:
        return None, []
    first = request.scenarios[0]
    size, step = measurement_count(first.plant, first.x0), float(first.sample_time)
    inputs = inputs_of(own, size)
    taken = {
        name: getattr(own, name)
        for name in ("u_min", "u_max", "rate_min", "rate_max")
        if _is_limit(getattr(own, name)) and not _is_limit(getattr(given, name))
    }
    if given.rate_max is not None:  # which stands for rate_min too
        taken.pop("rate_min", None)
    if own.u_bias.any() and not given.u_bias.any():
        taken["u_bias"] = own.u_bias
    # A pairing that `design` chose among equals says nothing of the installed loops.
    is_known = request.pairing is not None or request.controller is not None or inputs != size
    if own.pairing and given.pairing is None and has_separate_loops(given) and is_known:
        taken["pairing"] = own.pairing
    notes = [f"The baseline gives no {in_words(taken, 'or')}, so it has the design's."]
    notes *= bool(taken)
    with section("baseline"):
        baseline = given.replace(**taken)
        if (found := inputs_of(baseline, size)) != inputs:
            raise ValueError(f"its gains are for {found} inputs, but the design has {inputs}")
        if not baseline.kaw.any() and np.any(integrates(baseline)):
            baseline = baseline.replace(kaw=usual_anti_windup(baseline, step))
            notes.append("The baseline gives no kaw, so it has the usual anti-windup.")
        for scenario in request.scenarios:
            require_loop(scenario, baseline)
    return baseline, notes


def _is_limit(value: np.ndarray | None) -> bool:
    return value is not None and bool(np.isfinite(value).any())
