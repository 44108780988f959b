"""What a fit of a plant's own equations gives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

from cstr_jax.drawing.axes import Panels
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import one_line
from cstr_jax.host.aliases import Numbers, PyTree
from cstr_jax.host.checks import as_count, as_positive, as_vector
from cstr_jax.identification.equations.disturbances import driven_parameters
from cstr_jax.identification.process_fit import Validation
from cstr_jax.identification.recording import Recording
from cstr_jax.identification.verdict import Doubt, headline, verdict_of
from cstr_jax.model.fit_findings import Verdict
from cstr_jax.model.local import local_model
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import Plant
from cstr_jax.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class EquationFit:
    """A plant whose parameters are fitted to recordings.

    Attributes:
        plant: with the fitted numbers, and `x_nominal` and `u_nominal` at rest.
        parameters: the fitted numbers, by name.
        intervals: `(low, high)` at 95%, by name; unbounded where the data cannot determine one.
        predicted: `(n, ny)`, the free run on the recorded input; a tuple for several recordings.
        draw_params: for `Scenario`: parameters as likely as the data make them.
        recordings: what was fitted.
        validation: for each recording in `validate`, its `.predicted` and `.rms`.
        rms: `(ny,)`, the error of `predicted`.
        verdict: "good", "doubtful" or "poor".
        warnings: the reasons for any verdict but "good".
        notes: the warnings, and then what was skipped or assumed.
    """

    plant: Plant
    parameters: dict[str, float | np.ndarray]
    intervals: dict[str, tuple[float | np.ndarray, float | np.ndarray]]
    predicted: np.ndarray | tuple[np.ndarray, ...]
    draw_params: Callable[[Array, PyTree], PyTree]
    recordings: tuple[Recording, ...]
    validation: tuple[Validation, ...]
    rms: np.ndarray
    _doubts: tuple[Doubt, ...]
    _merit: str
    _notes: tuple[str, ...]

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self._doubts)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(doubt.text for doubt in self._doubts)

    @property
    def notes(self) -> tuple[str, ...]:
        read = (*self.recordings, *(check.recording for check in self.validation))
        return (*self.warnings, *(note for each in read for note in each.notes), *self._notes)

    def scenario(
        self,
        setpoint: Numbers | None = None,
        *,
        load: Numbers | None = None,
        sample_time: float | None = None,
        steps: int | None = None,
    ) -> Scenario:
        """From rest, a step to `setpoint` and then, halfway, a load; each run draws its parameters.

        After three quarters, each recorded disturbance rises by a tenth of its range.

        Args:
            setpoint: a scalar or `(ny,)`. Left out, it stays at rest.
            load: added to the input, a scalar or `(nu,)`. By default a tenth of its recorded range.
            sample_time: by default the recording's, or that of a discrete-time plant.
            steps: by default enough for the plant to settle twice, and from 100 to 2,000.
        """
        plant, first = self.plant, self.recordings[0]
        gaps = np.concatenate([np.diff(np.unique(each.t)) for each in self.recordings])
        duration = max(float(np.ptp(each.t)) for each in self.recordings)
        moves = np.ptp(np.vstack([each._inputs for each in self.recordings]), axis=0) / 10
        x, u = np.asarray(plant.x_nominal), np.asarray(plant.u_nominal)
        rest = local_model(plant, x.size, u.size)(x, u)
        if sample_time is None:
            sample_time = float(np.median(gaps) if plant.sample_time is None else plant.sample_time)
        sample_time = float(as_positive("sample_time", sample_time))
        poles = np.linalg.eigvals(rest.A)
        if steps is None:
            delay = 0.0 if plant.dead_time is None else float(plant.dead_time.max())
            settling = 5 / max(np.abs(poles.real).min(), 5 / duration) + 5 * delay
            steps = int(np.clip(np.ceil(2 * settling / sample_time), 100, 2000))
        steps = as_count("steps", steps)
        load = as_vector("load", moves[: u.size] if load is None else load, u.size)
        sample, own = np.arange(steps + 1), named_parameters(plant.params)
        schedules = {"u": np.outer(sample >= steps // 2, load)}
        for name, move in zip(driven_parameters(plant, first), moves[u.size :], strict=True):
            schedules[name] = own[name] + move * (sample >= 3 * steps // 4)
        substeps = max(10, int(np.ceil(20 * np.abs(poles).max() * sample_time)))
        stiff = substeps > 100
        return Scenario(
            plant,
            x,
            rest.y if setpoint is None else setpoint,
            sample_time,
            steps,
            10 if stiff else substeps,
            u0=u,
            disturbance=schedules,
            draw_params=self.draw_params,
            integrator="exponential" if stiff else "euler",
        )

    def plot(self, axes: Panels = None, recording: int = 0) -> np.ndarray:
        """Draw the data against the free run, the residuals and the inputs, and return the axes.

        `recording` counts from 0 through the fitted recordings, and then those of the validation.
        """
        from cstr_jax.identification.fit_figure import plot_free_run

        runs = self.predicted if isinstance(self.predicted, tuple) else (self.predicted,)
        shown = [*zip(self.recordings, runs, strict=True), *self.validation]
        if recording not in range(len(shown)):
            raise ValueError(f"recording must be from 0 to {len(shown) - 1}, got {recording!r}")
        return plot_free_run(*shown[recording], axes)

    def __repr__(self) -> str:
        rows = [("Parameter", "Estimate", "95% interval")]
        for name, value in self.parameters.items():
            for at in np.ndindex(np.shape(value)):
                best, low, high = (np.asarray(each)[at] for each in (value, *self.intervals[name]))
                interval = f"{low:.5g} to {high:.5g}" if np.isfinite(high) else "not determined"
                rows.append((f"{name}{list(at) or ''}", f"{best:.5g}", interval))
        width = max(len(row[0]) for row in rows)
        lines = [f"{name:<{width}}  {best:>11}  {interval}" for name, best, interval in rows]
        errors = {"RMS error": self.rms}
        errors |= {f"In validation {n}": check.rms for n, check in enumerate(self.validation, 1)}
        figures = [
            [one_line(name), *(f"{rms[i]:.3g}" for rms in errors.values())]
            for i, name in enumerate(self.recordings[0].y_names)
        ]
        parts = [
            one_line(headline(self._doubts, self._merit)),
            "\n".join(lines),
            Table("The free run", ["Output", *errors], figures).text(),
            "\n".join(map(one_line, self.notes)),
        ]
        return "\n\n".join(filter(None, parts))
