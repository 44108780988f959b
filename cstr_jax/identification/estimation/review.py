"""What the notes and the doubts about one output are drawn from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cstr_jax.identification.estimation.logged_rows import spread_of
from cstr_jax.identification.estimation.output_fit import OutputFit
from cstr_jax.identification.estimation.regression import rms_of
from cstr_jax.identification.process_model import ProcessModel


class Names(NamedTuple):
    """The first `movable` of the `inputs` are no disturbances."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    movable: int
    unit: str

    def time(self, value: float) -> str:
        return f"{value:{',.0f' if value >= 1000 else '.3g'}} {self.unit}".strip()


class Review:
    """The fit of output i, with the sizes that its errors are set against."""

    def __init__(
        self,
        fit: OutputFit,
        i: int,
        model: ProcessModel,
        intervals: dict[str, tuple[np.ndarray, np.ndarray]],
        forms: Sequence[str | None],
        names: Names,
    ) -> None:
        self.fit, self.i, self.model, self.forms, self.names = fit, i, model, forms, names
        self.intervals, self.output = intervals, names.outputs[i]
        sifted = fit.sifted
        read = np.isfinite(sifted.whole.y) & ~sifted.false
        self.rms = rms_of((sifted.whole.y - fit.run)[read])
        self.error = rms_of((sifted.whole.y - fit.run)[sifted.used])
        parts = [part - part.mean() for part in sifted.problem.split(sifted.problem.y) if part.size]
        self.deviation = max(rms_of(np.concatenate(parts)), np.sqrt(sifted.problem.floor))
        self.spread = max(spread_of(np.concatenate(parts)), float(np.ptp(fit.run[sifted.used])))
        self.effects: dict[int, float] = {}
        for j in fit.structure.driven:
            rows = sifted.problem.responses(j, fit.structure.paths[j])
            self.effects[j] = float(np.ptp(fit.coefficients[fit.structure.gains_of(j)] @ rows))

    @property
    def explained(self) -> float:
        """The share of the output's variance."""
        return 1 - (self.error / self.deviation) ** 2

    def path(self, j: int) -> str:
        return f"from {self.names.inputs[j]} to {self.output}"

    def is_stirred(self, j: int) -> bool:
        """Whether the response to the input dwarfs what the controller was answering."""
        if j not in self.effects or self.error > 0.3 * self.deviation:
            return False
        # A plant with the sign of the controller's answer is the controller turned round.
        sifted, answer = self.fit.sifted, 0.0
        parts = sifted.history.split(np.where(sifted.used, sifted.whole.y - self.fit.run, np.nan))
        for inputs, errors in zip(sifted.history.inputs, parts, strict=True):
            answer += np.nansum(np.sign(np.diff(errors)) * np.sign(np.diff(inputs[:, j])))
        return answer * np.sign(self.model.gain[self.i, j]) < 3 * np.sqrt(len(sifted.used))

    def moves(self, j: int) -> list[tuple[np.ndarray, float]]:
        """The times of input j's moves in each record that has any, and that record's end."""
        records = [r for r in self.fit.sifted.whole.records if r.moves[j].levels.any()]
        return [(r.moves[j].times[r.moves[j].sizes != 0], r.t[-1]) for r in records]
