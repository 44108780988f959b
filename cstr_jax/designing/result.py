"""What `design` returns, and how a saved one is opened. `design_file/schema.py` has the format."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cstr_jax.control.margins import Margins
from cstr_jax.control.mpc import MPC
from cstr_jax.control.pid import PI, kind_of
from cstr_jax.design_file.storage import design_parts, save_design
from cstr_jax.designing.summary.views import design_html, design_text
from cstr_jax.drawing.axes import Panels
from cstr_jax.evidence.comparison import Comparison
from cstr_jax.evidence.sensitivity import Sensitivity
from cstr_jax.host.bounded import read_at_most
from cstr_jax.host.limits import MOST_DESIGN_BYTES
from cstr_jax.host.quoting import section
from cstr_jax.model.fit_findings import FitFindings
from cstr_jax.tuning.gradient import GradientResult
from cstr_jax.tuning.grid import GridResult
from cstr_jax.tuning.objectives import TimeOutOfRange


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The tuned `pi`, its matched `mpc`, and the evidence for them.

    Attributes:
        start: the controller before tuning.
        tuning: the tuner's result, or None if nothing was tuned.
        margins: of the tuned loop, at the worst of the scenarios' operating points.
        comparison: PI and MPC on the same fresh noise.
        limits: the output limits that the comparison counts against, or None.
        choices: a sentence for each thing that `design` chose.
        diagnosis: why the MPC still breaks its limits, or does worse than the PI; else empty.
        sensitivity: the curves behind `margins`.
        model_verdict, model_warnings: for a fitted plant, those of its fit; else None and empty.
        baseline, baseline_margins: the controller now in use, as it was simulated, and its
            margins; None if none was given.
        at_most: the share of time out of range that was asked for, or None.
        advice: sentences on setpoints that cannot be reached, and on a PID that would do better.
        warnings: all that the design raised.
    """

    pi: PI
    mpc: MPC
    start: PI
    tuning: GradientResult | GridResult | None
    margins: Margins
    comparison: Comparison
    limits: TimeOutOfRange | None
    choices: tuple[str, ...] = ()
    diagnosis: tuple[str, ...] = ()
    sensitivity: Sensitivity | None = None
    model_verdict: str | None = None
    model_warnings: tuple[str, ...] = ()
    baseline: PI | None = None
    baseline_margins: Margins | None = None
    at_most: float | None = None
    advice: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def _findings(self) -> FitFindings:
        return FitFindings(self.model_verdict, self.model_warnings)

    def __repr__(self) -> str:
        return design_text(self)

    def _repr_html_(self) -> str:
        return design_html(self)

    def plot(self, axes: Panels = None, scenario: int = 0) -> np.ndarray:
        """Draw PI and MPC with their 95% bands and the limits, and return the matplotlib axes.

        A grey line is the baseline, or else the start. A strip above each input shows in what
        share of the runs the MPC departs from the PI.
        """
        from cstr_jax.evidence.evidence_figures import plot_comparison

        return plot_comparison(self.comparison, scenario, self.limits, kind_of(self.pi), axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole design as versioned JSON, for `load_design`."""
        save_design(self, path)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a file from `Design.save`. Its MPC makes the same moves, and no SDP is solved.

    A file with a missing or ill-formed field, or with parts that do not fit together, is refused
    with a `ValueError` that names the field.
    """
    with section(str(path)):
        data = read_at_most(Path(path), MOST_DESIGN_BYTES)
    return Design(**design_parts(data, str(path)))
