"""A recording cut into pieces, over each of which every delayed input is constant."""

from typing import NamedTuple

import jax
import numpy as np

from cstr_jax.host import limits
from cstr_jax.identification.recording import Recording
from cstr_jax.model.plant import Plant, tap_shape

_JITTER = 0.05  # of a discrete-time plant's sample time


class Pieces(NamedTuple):
    """A row for each piece. A reading belongs to the piece's start."""

    t: np.ndarray
    length: np.ndarray
    u: np.ndarray  # what reaches the plant over the piece
    u_seen: np.ndarray  # what direct feedthrough shows at its start
    y: np.ndarray  # NaN for no reading
    params: dict[str, np.ndarray]  # the recorded disturbances, like `u`
    params_seen: dict[str, np.ndarray]  # and like `u_seen`


class Timeline(NamedTuple):
    pieces: Pieces
    rows: np.ndarray  # the piece that each row of the recording starts

    def padded(self, count: int) -> "Timeline":
        """With empty pieces at the end, so that all recordings share one compiled filter."""
        own = len(self.pieces.t)
        pieces = jax.tree.map(lambda part: part[np.minimum(np.arange(count), own - 1)], self.pieces)
        pieces.y[own:] = np.nan
        return Timeline(pieces, self.rows)


class _Delayed(NamedTuple):
    """A signal as the plant's functions get it: with one copy for each dead time."""

    values: np.ndarray  # (1 + n, columns): the one before the first row, then the rows
    delays: np.ndarray
    columns: np.ndarray  # of each copy

    def arrivals(self, t: np.ndarray) -> np.ndarray:
        moves, copies = np.diff(self.values, axis=0) != 0, np.broadcast(self.columns, self.delays)
        return np.concatenate([t[moves[:, column]] + delay for column, delay in copies])

    def held(self, t: np.ndarray, at: np.ndarray, delays: np.ndarray) -> np.ndarray:
        index = np.searchsorted(t, np.subtract.outer(at, delays), side="right")
        return self.values[index, self.columns]


def timeline_of(
    recording: Recording, plant: Plant, before: np.ndarray, driven: tuple[str, ...]
) -> Timeline:
    """`before` has the inputs and then the disturbances, which are the parameters `driven`."""
    t, values, inputs = recording.t, np.vstack([before, recording._inputs]), recording.u.shape[1]
    delays = 0.0 if plant.dead_time is None else np.asarray(plant.dead_time)
    signals = [_Delayed(values, delays + np.zeros(tap_shape(plant, inputs)), np.arange(inputs))]
    signals += [
        _Delayed(values, np.asarray(plant.disturbance_dead_time.get(name, 0.0)), np.array(column))
        for column, name in enumerate(driven, inputs)
    ]
    if plant.sample_time is None:
        cuts = np.concatenate([signal.arrivals(t) for signal in signals])
    else:
        step = float(plant.sample_time)
        counts = _whole_samples(t, step, recording.time_unit or plant.time_unit)
        t, cuts = t[0] + step * counts, t[0] + step * np.arange(counts[-1])
    times = np.concatenate([t, np.setdiff1d(cuts[cuts < t[-1]], t)])
    order = np.argsort(times, kind="stable")
    times, rows = times[order], np.argsort(order)[: len(t)]
    length = np.diff(times, append=times[-1])

    def over_pieces(signal: _Delayed) -> np.ndarray:
        if plant.sample_time is None:
            return signal.held(t, times + length / 2, signal.delays)
        # As in a simulation, a step sees the mean of a value that arrives within it.
        whole, share = np.divmod(signal.delays / step, 1)
        newer, older = (signal.held(t, times + step / 2, (whole + age) * step) for age in (0, 1))
        return newer + share * (older - newer)

    u, *params = map(over_pieces, signals)
    u_seen, *seen = (signal.held(t, times, signal.delays * (1 - 1e-6)) for signal in signals)
    y = np.full((len(times), recording.y.shape[1]), np.nan)
    y[rows] = recording.y
    by_name = (dict(zip(driven, each, strict=True)) for each in (params, seen))
    return Timeline(Pieces(times, length, u, u_seen, y, *by_name), rows)


def _whole_samples(t: np.ndarray, step: float, unit: str) -> np.ndarray:
    samples = (t - t[0]) / step
    counts = np.round(samples)
    if (off := np.flatnonzero(np.abs(samples - counts) > _JITTER)).size:
        time = f"{t[off[0]]:g} {unit}".strip()
        raise ValueError(
            f"the plant is discrete with sample_time={step:g}, but the row at t = {time} "
            "lies between two of its samples; check the time unit, or use a continuous-time plant"
        )
    limits.require_at_most(
        "the recording's length, in samples,", counts[-1], limits.MOST_STEPS, "check the time unit"
    )
    return counts
