"""What `identify` returns for transfer functions."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from cstr_jax.drawing.axes import Panels
from cstr_jax.host.aliases import Numbers
from cstr_jax.identification import draws
from cstr_jax.identification.controllable import Part, controllable_part, obstacles
from cstr_jax.identification.process_model import Curve
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.trial_scenario import Extent
from cstr_jax.identification.verdict import Doubt, headline, verdict_of
from cstr_jax.model.fit_findings import FitFindings, Verdict

if TYPE_CHECKING:  # fitting and writing a study run without JAX
    from cstr_jax.identification.estimation import Estimation
    from cstr_jax.model.plant import Plant
    from cstr_jax.simulation.scenario import Scenario


class Validation(NamedTuple):
    """The free run, `predicted` (n, ny), on a `recording` that the fit did not see."""

    recording: Recording
    predicted: np.ndarray

    @property
    def rms(self) -> np.ndarray:
        """Its error (ny,) over all readings."""
        return np.sqrt(np.nanmean((self.recording.y - self.predicted) ** 2, axis=0))


def _number(name: str) -> np.ndarray:
    return cast(np.ndarray, property(lambda fit: np.array(getattr(fit._estimation.model, name))))


def _interval(name: str) -> tuple[np.ndarray, ...]:
    ends = property(lambda fit: tuple(map(np.array, fit._estimation.intervals[name])))
    return cast(tuple[np.ndarray, ...], ends)


@dataclass(frozen=True, eq=False, repr=False)
class ProcessFit:
    """From each input to each output, in the recording's units:

        gain (zero s + 1) exp(-delay s) / ((lag s + 1) (second_lag s + 1))

    With a `damping`, the denominator is `lag² s² + 2 damping lag s + 1`. An integrating path is
    also divided by s.

    Attributes:
        gain, lag, second_lag, damping, zero, delay: (ny, nu + nd), with the disturbances last and
            0 for a part that is absent. `dead_time` is `delay`.
        curve: None, or the static curve: `.at` the "input" or the "output", with the `.slopes`
            that multiply the gain at its `.knots`.
        gain_interval, lag_interval, ...: (low, high) at 95% for each of these.
        noise, drift, drift_time: (ny,): the standard deviation of a reading's noise, and the
            standard deviation and time constant of a drift that is added to the output.
        draw_params: for `Scenario`: models as likely as the data make them, dead time included.
        recordings: what was fitted.
        validation: for each recording in `validate`, its `.predicted` and `.rms`.
        verdict: "good", "doubtful" or "poor".
        warnings: the reasons for any verdict but "good".
    """

    _estimation: "Estimation"
    recordings: tuple[Recording, ...]
    validation: tuple[Validation, ...]
    _doubts: tuple[Doubt, ...]

    gain, gain_interval = _number("gain"), _interval("gain")
    lag, lag_interval = _number("lag"), _interval("lag")
    second_lag, second_lag_interval = _number("second_lag"), _interval("second_lag")
    damping, damping_interval = _number("damping"), _interval("damping")
    zero, zero_interval = _number("zero"), _interval("zero")
    delay, delay_interval = _number("delay"), _interval("delay")
    dead_time, dead_time_interval = delay, delay_interval
    noise, drift, drift_time = _number("noise"), _number("drift"), _number("drift_time")
    draw_params = staticmethod(draws.draw_params)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(doubt.text for doubt in self._doubts)

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self._doubts)

    @property
    def _headline(self) -> str:
        return headline(self._doubts, self._estimation.merit)

    @property
    def curve(self) -> Curve | None:
        own = self._estimation.model.curve
        return None if own is None else Curve(own.at, own.knots.copy(), own.slopes.copy())

    @cached_property
    def plant(self) -> "Plant":
        """The model with its noise and drift, at rest at `x_nominal` and `u_nominal`.

        Each disturbance is one of its `params`, under its own name, which a designed MPC measures.
        """
        from cstr_jax.identification.fitted_plant import plant_of

        first = self.recordings[0]
        return plant_of(
            self._estimation.model,
            first.disturbance_names,
            u_signals=first.u_names,
            y_signals=first.y_names,
            time_unit=first.time_unit,
            _findings=FitFindings(self.verdict, self.warnings, self._obstacles),
        )

    @property
    def form(self) -> np.ndarray:
        """The name of each path's form, as (ny, nu + nd)."""
        return np.array(self._estimation.form)

    @property
    def predicted(self) -> np.ndarray | list[np.ndarray]:
        """The free run (n, ny) on the recorded input. For several recordings, a list of them."""
        runs = list(map(np.array, self._estimation.predicted))
        return runs[0] if len(runs) == 1 else runs

    @property
    def rms(self) -> np.ndarray:
        """The error (ny,) of `predicted`, without the readings that were judged false."""
        return np.array(self._estimation.rms)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was skipped or assumed, in reading and in fitting."""
        named = [(f"Recording {n}: ", each) for n, each in enumerate(self.recordings, 1)]
        named += [(f"Validation {n}: ", each[0]) for n, each in enumerate(self.validation, 1)]
        read = [label * (len(named) > 1) + note for label, each in named for note in each.notes]
        return (*read, *self._estimation.notes)

    def scenario(
        self,
        setpoint: Numbers | None = None,
        *,
        load: Numbers | None = None,
        sample_time: float | None = None,
        steps: int | None = None,
        **options: Any,
    ) -> "Scenario":
        """A step from rest to `setpoint`, then a load, on a model drawn anew for each run.

        Last, each measured disturbance moves halfway to an end of its recorded range, or less if
        the recorded range of the inputs could not cancel that.

        Args:
            setpoint: a scalar or `(ny,)`. The default is about halfway through the recorded range.
                If a curve is steeper elsewhere in that range, the default first pauses there, so
                that the margins are judged there too.
            load: a scalar or `(nu,)`, added to the input after the step. The default is a fifth
                of the move that the step needs, within 2% to 10% of the input's recorded range.
            sample_time, steps: by default from the model's lags and dead times.
            options: other arguments of `Scenario`, such as `draw_params=None`.

        The default sample time is a tenth to a thirtieth of the fastest response. It is longer
        where the recording is coarser, the dead time would span over about 12 samples, or paths
        differ much in speed.
        """
        from cstr_jax.identification.fitted_plant import scenario_of

        plant, model = self.plant, self._estimation.model
        if not model.gain[:, : model.inputs].any():
            raise ValueError(f"only disturbances move the outputs. {' '.join(self._obstacles)}")
        return scenario_of(plant, model, self._extent, setpoint, load, sample_time, steps, options)

    def plot(self, axes: Panels = None, recording: int = 0) -> np.ndarray:
        """Draw data and model, the residuals, the inputs and any curve, and return the axes.

        `recording` counts from 0 through the fitted recordings, and then those of the validation.
        """
        from cstr_jax.identification.fit_figure import plot_fit

        return plot_fit(self, axes, recording)

    def __repr__(self) -> str:
        from cstr_jax.identification.fit_summary import fit_text

        return fit_text(self)

    @cached_property
    def _part(self) -> Part:
        return controllable_part(self._estimation.model)

    @property
    def _obstacles(self) -> tuple[str, ...]:
        model, first = self._estimation.model, self.recordings[0]
        return tuple(obstacles(model, self._part, first._input_names, first.y_names))

    @property
    def _extent(self) -> Extent:
        recorded = np.vstack([each._inputs for each in self.recordings])
        rest = self._estimation.model.u_rest
        u = np.vstack([rest, np.where(np.vstack(self._estimation.false_inputs), rest, recorded)])
        runs = np.vstack(self._estimation.predicted)
        gaps = np.concatenate([np.diff(each.t) for each in self.recordings])
        interval = float(np.median(gaps[gaps > 0]))
        y_span = np.nanmax(runs, axis=0) - np.nanmin(runs, axis=0)
        return Extent(u.min(axis=0), u.max(axis=0), y_span, interval)
