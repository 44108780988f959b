"""Which measurement each input should follow, judged by relative gains."""

import itertools
from typing import NamedTuple

import numpy as np

from cstr_jax.control.frequency import model_response
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.scaling import equilibrate

# In radians a sample. The first stands for rest, where an integrator has no finite gain.
ANGLES = np.geomspace(1e-8, np.pi, 600)
_MOST_ENUMERATED = 6  # inputs
_SINGULAR = 1e-9


class Pairing(NamedTuple):
    measurements: tuple[int, ...]
    relative_gains: np.ndarray
    at_rest: bool  # or else at a frequency where the loops work


def is_controllable(model: LinearModel, rows: tuple[int, ...]) -> bool:
    """Whether the inputs can hold these measurements at any values."""
    gain, faster = model_response(model)(ANGLES[0] * np.array([1, 10]))[:, rows]
    left, right = equilibrate(np.abs(gain))
    sizes, later = (np.linalg.svd(g * left[:, None] * right)[1] for g in (gain, faster))
    # With a zero at rest the least gain is not 0 here, but grows with the frequency.
    return bool(sizes[-1] > _SINGULAR * sizes[0] and later[-1] < 5 * sizes[-1])


def ranked_pairings(model: LinearModel, rows: tuple[int, ...]) -> list[Pairing]:
    """The ways to pair the inputs with these measurements, the most promising first."""
    response = model_response(model)
    values = response(ANGLES)[:, rows]
    at_rest = bool(np.abs(response.poles).max() < 1 - 1e-7)
    gain = values[0].real if at_rest else values[_working_angle(values)]
    relative = gain * np.linalg.inv(gain).T
    interaction = np.abs(1 / np.where(relative == 0, 1e-12, relative) - 1)
    inputs = np.arange(len(rows))

    def demerit(order: tuple[int, ...]) -> tuple[bool, bool, float]:
        paired, picked = gain[list(order)], (list(order), inputs)
        # Niederlinski: with this sign, integral action destabilises a stable plant.
        hopeless = at_rest and np.linalg.det(paired) * np.prod(np.diag(paired)) <= 0
        return hopeless, (relative[picked].real <= 0).any(), interaction[picked].sum().round(6)

    return [
        Pairing(tuple(rows[i] for i in order), relative[list(order), inputs].real, at_rest)
        for order in sorted(_orders(interaction + 1e6 * (relative.real <= 0)), key=demerit)
    ]


def _orders(cost: np.ndarray) -> list[tuple[int, ...]]:
    if len(cost) <= _MOST_ENUMERATED:
        return list(itertools.permutations(range(len(cost))))
    from scipy.optimize import linear_sum_assignment

    return [tuple(linear_sum_assignment(cost.T)[1].tolist())]


def _working_angle(values: np.ndarray) -> int:
    """Where the typical entry's phase has turned by 45 degrees from that at rest."""
    phase = np.unwrap(np.angle(values), axis=0)
    turned = np.abs(phase - phase[0]) > np.pi / 4
    found = turned.argmax(axis=0)[turned.any(axis=0)]
    return int(np.median(found)) if found.size else len(values) // 2
