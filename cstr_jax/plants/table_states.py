"""Which states a table of gain, lag and delay needs.

A stable entry has its own state. An unstable pole is held as few times as possible, because a
second copy is a state that no controller can both see and move. Integrators share a state within
a row; those of different rows are separate levels, each with its own start.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cstr_jax.host.aliases import Leaf
from cstr_jax.host.checks import is_traced
from cstr_jax.host.warning import warn


class State(NamedTuple):
    """The sum of those entries of a row that have one pole."""

    row: int
    columns: tuple[int, ...]
    integrates: bool


class Echo(NamedTuple):
    """Such a sum that needs no state, because it is a combination of other rows' states.

    Its weights solve `weights @ (the states' gains) = its gains`, on the `columns`. `present`
    says which of those gains count: a line for each state, and a last one for the echo.
    """

    row: int
    states: tuple[int, ...]
    columns: tuple[int, ...]
    present: tuple[tuple[bool, ...], ...]


@dataclass(frozen=True)
class Layout:
    """Equal layouts share compiled code."""

    states: tuple[State, ...]
    echoes: tuple[Echo, ...]
    disturbances: tuple[str, ...]


def layout_of(gains: Leaf, lags: Leaf, delays: Leaf, disturbances: tuple[str, ...]) -> Layout:
    """The tables have a column for each input, and then one for each disturbance."""
    used = np.full(gains.shape, True) if is_traced(gains) else np.asarray(gains) != 0
    if not used.any():
        raise ValueError("gain must have an entry that is not zero")
    if is_traced(lags):
        return Layout(tuple(State(i, (j,), False) for i, j in _places(used)), (), disturbances)
    lags = np.asarray(lags)
    sums: dict[tuple[int, float, int], list[int]] = {}
    lasting: list[float] = []
    for i, j in _places(used & (lags != 0)):
        lag = np.inf if np.isinf(lags[i, j]) else lags[i, j]
        if 0 < lag < np.inf:
            sums[i, lag, j] = [j]
            continue
        lag = next((seen for seen in lasting if np.isclose(seen, lag, 1e-9, 0)), lag)
        lasting += [lag] * (lag not in lasting)
        sums.setdefault((i, lag, -1), []).append(j)
    listed = [(lag, State(i, tuple(js), bool(lag == np.inf))) for (i, lag, _), js in sums.items()]
    listed.sort(key=lambda pair: pair[1].integrates)
    states, echoes = [state for _, state in listed], []
    if is_traced(gains, delays):
        return Layout(tuple(states), (), disturbances)

    gains, delays, groups = np.asarray(gains), np.asarray(delays), []
    for pole in filter(np.isfinite, lasting):
        sharing = [state for lag, state in listed if lag == pole]
        sources, table = _by_source(sharing, gains, delays)
        held = _independent_rows(table)
        states = [s for s in states if s not in sharing or sharing.index(s) in held]
        groups.append((sharing, sources, table, held))
        _warn_of_spare_copies(pole, [sharing[k] for k in held], gains, delays, len(disturbances))
    for sharing, sources, table, held in groups:
        pivots = _independent_rows(table[held].T)
        columns = tuple(sources[k][0] for k in pivots)
        basis = tuple(states.index(sharing[k]) for k in held)
        for k, state in enumerate(sharing):
            if k not in held:
                present = (table[[*held, k]][:, pivots] != 0).tolist()
                echoes.append(Echo(state.row, basis, columns, tuple(map(tuple, present))))
    return Layout(tuple(states), tuple(echoes), disturbances)


def _places(mask: np.ndarray) -> list[list[int]]:
    return list(np.argwhere(mask).tolist())


def _by_source(
    states: list[State], gains: np.ndarray, delays: np.ndarray
) -> tuple[list[tuple[int, float]], np.ndarray]:
    """Each (column, delay) that drives these states, and their gains from each."""
    sources = sorted({(j, delays[i, j]) for i, columns, _ in states for j in columns})
    table = [
        [gains[i, j] * (j in columns and delays[i, j] == delay) for j, delay in sources]
        for i, columns, _ in states
    ]
    return sources, np.array(table)


def _independent_rows(table: np.ndarray) -> list[int]:
    """By elimination, with each entry judged against its own terms, so that units do not matter."""
    rest, terms, found = table.copy(), np.abs(table), []
    for k in range(len(rest)):
        rest[k, np.abs(rest[k]) <= 1e-10 * terms[k]] = 0
        if rest[k].any():
            found.append(k)
            pivot = np.argmax(np.abs(rest[k]) / np.where(terms[k] > 0, terms[k], 1))
            removed = np.outer(rest[k + 1 :, pivot] / rest[k, pivot], rest[k])
            rest[k + 1 :] -= removed
            terms[k + 1 :] += np.abs(removed)
    return found


def _warn_of_spare_copies(
    lag: float, held: list[State], gains: np.ndarray, delays: np.ndarray, disturbances: int
) -> None:
    """Rows that see one pole after unlike delays cannot share a state, however alike they are."""
    residues = np.zeros((len(held), gains.shape[1]))
    for k, (i, columns, _) in enumerate(held):
        for j in columns:
            residues[k, j] = gains[i, j] * np.exp(max(delays[i, j] / lag, -300.0))
    copies = len(_independent_rows(residues[:, : gains.shape[1] - disturbances]))
    if copies < len(held):
        warn(
            f"rows {[state.row for state in held]} of the table need {len(held)} state(s) with "
            f"the unstable lag {lag:g}, but the inputs can steer only {copies}. No controller can "
            "keep the rest from running away. If it is one physical "
            "state, give it the same lag in every column, and the same delays and proportional "
            "gains in every row, or write the plant with state_space"
        )
