"""A fitted table of transfer functions, as plain numbers."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cstr_jax.model.signals import LOAD

PARAMETERS = ("gain", "lag", "second_lag", "damping", "zero", "delay")
NOISES = ("noise", "drift", "drift_time")
Place = Literal["input", "output"]
POSITIVE = ("lag", "second_lag", "damping")  # their uncertainty is that of their logarithms
NUMBERS = (*PARAMETERS, "u_rest", "y_rest", "drift", "drift_time")  # a fitted plant's params
_TAKEN = (LOAD, *NUMBERS, "spread", "knots", "slopes", "slope_spread")


def disturbance_keys(names: Sequence[str]) -> tuple[str, ...]:
    """Their names as parameters: their own, with a number after one that is taken."""
    keys: list[str] = []
    for name in names:
        choices = itertools.chain([name], (f"{name}_{n}" for n in itertools.count(2)))
        keys.append(next(key for key in choices if key not in (*_TAKEN, *keys)))
    return tuple(keys)


@dataclass(frozen=True, eq=False)
class Curve:
    """A smooth, rising, static curve through the point of rest, `at` each input or each output.

    Its slope multiplies the gain. The slope is `slopes[..., k]` where the recorded signal is
    `knots[..., k]`, changes linearly with the curve's argument between knots, and holds beyond.

    At the input, `knots` is (nu, k) and `slopes` (ny, nu, k), for the inputs that are no
    disturbances. At the output both are (ny, k), and the knots are values of the curve's result.
    """

    at: Place
    knots: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class ProcessModel:
    """Output i is `y_rest[i]`, plus each input's deviation from `u_rest` through

        gain (zero s + 1) exp(-delay s) / ((lag s + 1) (second_lag s + 1))

    If `damping` is not 0, the denominator is `lag² s² + 2 damping lag s + 1`. An `integrating`
    path is also divided by s. These arrays are (ny, nu), with 0 for a part that is absent; a path
    with a gain is strictly proper.

    Each output also has white `noise` in every reading, and a drift: a first-order process with
    the standard deviation `drift` and the time constant `drift_time`. These are (ny,).

    `covariance` is that of the parameters in `uncertain`, each given as (name, i, j). The
    logarithm of the `curve`'s slope at knot k is named "slope<k>", with j = 0 at the output.

    The last `disturbances` of the nu inputs are measured, but the controller cannot move them.
    """

    gain: np.ndarray
    lag: np.ndarray
    second_lag: np.ndarray
    damping: np.ndarray
    zero: np.ndarray
    delay: np.ndarray
    integrating: np.ndarray
    u_rest: np.ndarray
    y_rest: np.ndarray
    noise: np.ndarray
    drift: np.ndarray
    drift_time: np.ndarray
    uncertain: tuple[tuple[str, int, int], ...]
    covariance: np.ndarray
    disturbances: int = 0
    curve: Curve | None = None

    @property
    def inputs(self) -> int:
        """How many of the nu columns the controller can move."""
        return self.gain.shape[1] - self.disturbances

    def restricted(self, rows: Sequence[int], columns: Sequence[int]) -> "ProcessModel":
        """The model of the outputs `rows`, with all but the `columns` held at rest. Both rise."""
        rows, columns, curve = list(rows), list(columns), self.curve
        inputs = [j for j in columns if j < self.inputs]
        if curve is not None and curve.at == "input":
            curve = Curve("input", curve.knots[inputs], curve.slopes[np.ix_(rows, inputs)])
        elif curve is not None:
            curve = Curve("output", curve.knots[rows], curve.slopes[rows])
        kept = {}
        for place, (name, i, j) in enumerate(self.uncertain):
            of_output = curve is not None and curve.at == "output" and name not in PARAMETERS
            if i in rows and (of_output or j in columns):
                kept[place] = (name, rows.index(i), 0 if of_output else columns.index(j))
        covariance = np.reshape(self.covariance, (len(self.uncertain),) * 2)
        paths = np.ix_(rows, columns)
        return replace(
            self,
            **{name: getattr(self, name)[paths] for name in (*PARAMETERS, "integrating")},
            **{name: getattr(self, name)[rows] for name in ("y_rest", *NOISES)},
            u_rest=self.u_rest[columns],
            uncertain=tuple(kept.values()),
            covariance=covariance[np.ix_(list(kept), list(kept))],
            disturbances=len(columns) - len(inputs),
            curve=curve,
        )
