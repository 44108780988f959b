"""How soon and how strongly the inputs move the outputs, and the settings that follow from it."""

from typing import NamedTuple

import numpy as np

from cstr_jax.control.feedback_form import as_state_feedback, law_matrices
from cstr_jax.control.horizon import samples_to_reach
from cstr_jax.control.law import LinearController
from cstr_jax.model.linearization import LinearModel

USUAL_HORIZON = 20
_LONGEST_VIEW = 100  # samples past the dead time: the QP's work grows as the horizon's cube
_FELT = 0.1  # of a response's peak
_USEFUL = 0.3  # of the strongest input's effect


class Reach(NamedTuple):
    """For each output, in samples after a load on the input that acts on it soonest.

    All are zero for an output that no input reaches.
    """

    first: np.ndarray  # it starts to move
    felt: np.ndarray  # it has made a tenth of its way, after any inverse response
    peak: np.ndarray  # the loop has turned it round, or it has nearly settled
    scale: np.ndarray  # (nu,): changes of the inputs that count as equal

    @classmethod
    def of(cls, model: LinearModel, pi: LinearController, steps: int) -> "Reach":
        y, z = _load_responses(model, pi, max(steps, 2 * len(model.A), USUAL_HORIZON))
        scale = _input_scale(model, pi, np.abs(y).max(axis=0))
        top = np.take_along_axis(z, np.abs(z).argmax(axis=0)[None], axis=0)[0]
        way = z / np.where(top == 0, 1.0, top)
        strength = np.abs(top) * scale
        useful = strength >= _USEFUL * strength.max(axis=1, keepdims=True)
        first = samples_to_reach(model)
        felt, peak = (
            np.where(useful, (way >= part).argmax(axis=0) + 1, len(z)).min(axis=1)
            for part in (_FELT, 1 - _FELT)
        )
        times = (np.where(np.isfinite(first), each, 0).astype(int) for each in (first, felt, peak))
        return cls(next(times), next(times), next(times), scale)

    def horizon(self, limited: np.ndarray) -> int:
        """Long enough to see a move take effect on each of the `limited` outputs."""
        view = np.maximum(self.first / 2, USUAL_HORIZON / 2) + 2 * (self.felt - self.first)
        needed = (self.first + np.minimum(view, _LONGEST_VIEW))[limited].max(initial=0)
        return max(USUAL_HORIZON, 5 * round(needed / 5))

    def longer_horizon(self, limited: np.ndarray) -> int | None:
        """One that sees the loop's whole swing, if that is much more than `horizon` sees."""
        usual = self.horizon(limited)
        swing = np.minimum(1.5 * self.peak, self.first + _LONGEST_VIEW)[limited].max(initial=0)
        return 5 * round(min(swing, 3 * usual) / 5) if swing >= 1.5 * usual else None

    @property
    def gamma(self) -> np.ndarray:
        """A price of departures that is the same whatever the inputs' units."""
        return np.diag(self.scale**-2.0)


def _load_responses(
    model: LinearModel, pi: LinearController, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of y and z in closed loop, (samples, signals, inputs), from the sample after a unit load."""
    A, B, K = as_state_feedback(model.A, model.B, model.C, law_matrices(model, pi))
    closed, states = A - B @ K, len(model.A)
    load = np.pad(np.asarray(model.B, float), ((0, len(A) - states), (0, 0)))
    signals, state, responses = np.vstack([model.C, model.Cz]), load, []
    # An unstable loop is refused by the match, with its cause. Here it must only stay finite.
    closed = closed / max(1.0, np.abs(np.linalg.eigvals(closed)).max())
    for _ in range(samples):
        responses.append(signals @ state[:states])
        state = closed @ state + load
    y, z = np.split(np.array(responses), [len(model.C)], axis=1)
    return y, z


def _input_scale(model: LinearModel, pi: LinearController, effects: np.ndarray) -> np.ndarray:
    """Each input's span, or without spans the changes that upset the measurements equally."""
    span = pi.u_max - pi.u_min + np.zeros(model.u.size)
    if np.all(np.isfinite(span) & (span > 0)):
        return np.asarray(span, float)
    variance = np.diag(model.measurement_cov + model.C @ model.process_cov @ model.C.T)
    noise = np.sqrt(variance / variance.max()) if np.all(variance > 0) else np.ones(len(effects))
    upset = np.linalg.norm(effects / noise[:, None], axis=0)
    return 1 / np.where(upset > 0, upset, 1.0)
