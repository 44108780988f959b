"""Pair the loops and give them gains, on the linear models of the operating points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import most_quiet_gain
from cstr_jax.designing.first_pi.linear_optimum import linear_optimum
from cstr_jax.designing.first_pi.pairing import Pairing, ranked_pairings
from cstr_jax.designing.first_pi.steering import with_pairing
from cstr_jax.tuning.point_loops import QUANTILE
from cstr_jax.tuning.robustness import PeakSensitivity

_MOST_PAIRINGS = 4  # that are given gains
_WINDUP_SPEED = 2.0  # over the integral time


class Loops(NamedTuple):
    """The PI, its peak sensitivity, and the gain to which noise limits each loop."""

    controller: PI
    peak: float
    most_gain: np.ndarray
    chosen: Pairing | None  # None where the user gave the pairing


def choose_loops(peaks: PeakSensitivity, blank: PI, bound: float, may_pair: bool) -> Loops:
    """`blank` with gains: the first pairing that meets the bound, or else the nearest."""
    models, found = [point.model for point in peaks.points], []
    size = models[0].y.size
    rows = tuple(followed_by(blank, size).tolist())
    for option in ranked_pairings(models[0], rows)[:_MOST_PAIRINGS] if may_pair else [None]:
        law = blank if option is None else with_pairing(blank, option.measurements, size)
        most_gain = most_quiet_gain(models, law)
        if optimum := linear_optimum(peaks, law, bound, most_gain):
            found.append(Loops(*optimum, most_gain, option))
            if optimum.peak <= bound:
                break
    if not found and any(point.drawn for point in peaks.points):
        nominal = PeakSensitivity([replace(point, drawn=None) for point in peaks.points])
        choose_loops(nominal, blank, bound, may_pair)  # raises, unless the draws are the cause
        raise ValueError(
            f"a PI is stable on the nominal plant, but none was found for {QUANTILE:.0%} of those "
            "from draw_params. Their gain may change sign; narrow the draws, or give a controller"
        )
    if not found:
        raise ValueError(
            f"no PI was found that is stable at {'; '.join(point.name for point in peaks.points)}. "
            "The plant may need derivative action or a shorter sample time, or its gain may "
            "change sign between setpoints; give a controller to start from"
            + ("" if may_pair else ", or another pairing")
        )
    best = min(found, key=lambda loops: loops.peak)
    pi, step = best.controller, max(float(model.sample_time) for model in models)
    kaw = np.minimum(_WINDUP_SPEED / pi.integral_time, 1 / step)
    return best._replace(controller=pi.replace(kaw=kaw))
