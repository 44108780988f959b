"""A recording cut into pieces, over each of which every delayed input is constant."""

from typing import Any, NamedTuple

import numpy as np

from cstr_jax.host import limits
from cstr_jax.model.plant import Plant, tap_shape

_JITTER = 0.05  # of a discrete-time plant's sample time


class Pieces(NamedTuple):
    """A row for each piece. A reading belongs to the piece's start."""

    t: Any
    length: Any
    u: Any  # what reaches the plant over the piece
    u_seen: Any  # what direct feedthrough shows at its start
    y: Any  # NaN for no reading


class Timeline(NamedTuple):
    pieces: Pieces
    rows: np.ndarray  # the piece that each row of the recording starts

    def padded(self, count: int) -> "Timeline":
        """With empty pieces at the end, so that all recordings share one compiled filter."""
        own = len(self.pieces.t)
        pieces = Pieces(*(part[np.minimum(np.arange(count), own - 1)] for part in self.pieces))
        pieces.y[own:] = np.nan
        return Timeline(pieces, self.rows)


def timeline_of(recording: Any, plant: Plant, u_before: np.ndarray) -> Timeline:
    t, inputs = np.asarray(recording.t, float), np.vstack([u_before, recording.u])
    shape = tap_shape(plant, inputs.shape[1])
    delays = np.broadcast_to(0.0 if plant.dead_time is None else plant.dead_time, shape)
    if plant.sample_time is None:
        moves = np.diff(inputs, axis=0) != 0
        arrivals = [t[moves[:, tap[-1]]] + delays[tap] for tap in np.ndindex(shape)]
        cuts = np.concatenate(arrivals)
    else:
        step = float(plant.sample_time)
        counts = _whole_samples(t, step)
        t, cuts = t[0] + step * counts, t[0] + step * np.arange(counts[-1])
    times = np.concatenate([t, np.setdiff1d(cuts[cuts < t[-1]], t)])
    order = np.argsort(times, kind="stable")
    times, rows = times[order], np.argsort(order)[: len(t)]
    length = np.diff(times, append=times[-1])

    def held(at: np.ndarray, delays: np.ndarray) -> np.ndarray:
        index = np.searchsorted(t, np.subtract.outer(at, delays), side="right")
        return inputs[index, np.arange(shape[-1])]

    if plant.sample_time is None:
        u = held(times + length / 2, delays)
    else:  # as in a simulation, a step sees the mean of an input that arrives within it
        whole, share = np.divmod(delays / step, 1)
        newer, older = (held(times + step / 2, (whole + age) * step) for age in (0, 1))
        u = newer + share * (older - newer)
    y = np.full((len(times), recording.y.shape[1]), np.nan)
    y[rows] = recording.y
    return Timeline(Pieces(times, length, u, held(times, delays * (1 - 1e-6)), y), rows)


def _whole_samples(t: np.ndarray, step: float) -> np.ndarray:
    samples = (t - t[0]) / step
    counts = np.round(samples)
    if (off := np.flatnonzero(np.abs(samples - counts) > _JITTER)).size:
        raise ValueError(
            f"the plant is discrete with sample_time={step:g}, but the row at t = {t[off[0]]:g} "
            "lies between two of its samples; check the time unit, or use a continuous-time plant"
        )
    limits.require_at_most(
        "the recording's length, in samples,", counts[-1], limits.MOST_STEPS, "check the time unit"
    )
    return counts
