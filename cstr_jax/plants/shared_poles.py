"""Join the entries of a transfer matrix, holding once each pole that does not decay.

A second copy of such a pole is a state that no controller can both see and move, so it runs
away. Copies of a stable pole are harmless, and stay: dropping states is what loses accuracy.
"""

from collections.abc import Iterator

import numpy as np

from cstr_jax.plants.response import Realisation

Entries = dict[tuple[int, int], Realisation]
_NEAR = 0.02  # poles this close are treated together, since rounding splits a repeated one
_NEGLIGIBLE = 1e-8


def joined(entries: Entries, shape: tuple[int, int]) -> Realisation:
    """The entries side by side, each with its own states."""
    outputs, inputs = np.eye(shape[0]), np.eye(shape[1])
    return _sum(
        [
            Realisation(A, B @ inputs[[j]], outputs[:, [i]] @ C)
            for (i, j), (A, B, C) in entries.items()
        ]
    )


def joined_sharing_poles(
    entries: Entries, shape: tuple[int, int], poles: np.ndarray, discrete: bool
) -> Realisation:
    rest, shared = dict(entries), []
    slowest = min(np.abs(poles[poles != 0]), default=1.0)
    for pole in _distinct(poles[growth(poles, discrete) > -_NEGLIGIBLE]):
        speed, parts = abs(pole) or slowest, {}
        point = np.array([speed * np.exp(0.7j) / (1 if pole else 3)])
        for place, entry in entries.items():
            part, rest[place] = _split(rest[place], pole, 1e-9 * slowest)
            if len(part.A):
                # Against the whole entry, a pole that a zero cancels is negligible.
                part = _minimal(_unit_input(part, speed), speed, abs(entry.at(point).item()))
            if len(part.A):
                parts[place] = _unit_input(part, speed)
        if parts:
            shared.append(_held_once(parts, shape, speed))
    whole, sharing = joined(entries, shape), _sum([joined(rest, shape), *shared])
    return sharing if len(sharing.A) < len(whole.A) else whole


def growth(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Above 0 for an unstable pole, 0 for one that neither grows nor decays; free of units."""
    rate = poles.real + np.abs(poles) ** 2 / 2 if discrete else poles.real
    return rate / np.where(poles == 0, 1.0, np.abs(poles))


def reachable_part(system: Realisation, tolerance: float, floor: float = 0.0) -> Realisation:
    """Without the states that the inputs move by less than `tolerance`, relative or of `floor`."""
    A, B, C = system
    basis, candidates = np.zeros((len(A), 0)), list(B.T)
    while candidates and basis.shape[1] < len(A):
        vector = candidate = candidates.pop(0)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > tolerance * max(float(np.linalg.norm(candidate)), floor):
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
            candidates.append(A @ basis[:, -1])
    if basis.shape[1] == len(A):
        return system
    return Realisation(basis.T @ A @ basis, basis.T @ B, C @ basis)


def visible_part(system: Realisation, tolerance: float, floor: float = 0.0) -> Realisation:
    A, C, B = reachable_part(Realisation(system.A.T, system.C.T, system.B.T), tolerance, floor)
    return Realisation(A.T, B.T, C.T)


def _distinct(poles: np.ndarray) -> Iterator[complex]:
    poles = poles[poles.imag >= 0]
    while poles.size:
        yield poles[0]
        poles = poles[np.abs(poles - poles[0]) > _NEAR * abs(poles[0])]


def _split(system: Realisation, pole: complex, zero: float) -> tuple[Realisation, Realisation]:
    """Two systems that add up to this one: with the poles near `pole`, and with the others."""
    from scipy.linalg import schur, solve_sylvester

    def near(real: float, imaginary: float) -> bool:
        return abs(complex(real, abs(imaginary)) - pole) <= _NEAR * abs(pole) + zero

    A, B, C = system
    T, Q, count = schur(A, sort=near) if len(A) else (A, A, 0)
    nothing = Realisation(A[:0, :0], B[:0], C[:, :0])
    if count in (0, len(A)):
        return (system, nothing) if count else (nothing, system)
    B, C, own, other = Q.T @ B, C @ Q, slice(count), slice(count, None)
    link = solve_sylvester(T[own, own], -T[other, other], -T[own, other])
    return (
        Realisation(T[own, own], B[own] - link @ B[other], C[:, own]),
        Realisation(T[other, other], B[other], C[:, own] @ link + C[:, other]),
    )


def _held_once(parts: Entries, shape: tuple[int, int], speed: float) -> Realisation:
    """Ranks are judged in the units of inputs and outputs that make the entries most alike."""
    incidence = np.array([np.r_[np.eye(shape[0])[i], np.eye(shape[1])[j]] for i, j in parts])
    sizes = np.log([np.linalg.norm(part.C) for part in parts.values()])
    rows, columns = np.split(np.exp(np.linalg.lstsq(incidence, sizes)[0]), [shape[0]])
    alike = {(i, j): p._replace(C=p.C / rows[i] / columns[j]) for (i, j), p in parts.items()}
    A, B, C = _minimal(joined(alike, shape), speed, 1.0)
    return Realisation(A, B * columns, rows[:, None] * C)


def _minimal(system: Realisation, speed: float, gain: float) -> Realisation:
    scaled = Realisation(system.A / speed, system.B / speed, system.C / gain)
    A, B, C = visible_part(reachable_part(scaled, _NEGLIGIBLE, 1.0), _NEGLIGIBLE, 1.0)
    return Realisation(A * speed, B * speed, C * gain)


def _unit_input(system: Realisation, speed: float) -> Realisation:
    size = np.linalg.norm(system.B) / speed or 1.0
    return Realisation(system.A, system.B / size, system.C * size)


def _sum(systems: list[Realisation]) -> Realisation:
    from scipy.linalg import block_diag

    As, Bs, Cs = zip(*systems, strict=True)
    return Realisation(block_diag(*As), np.vstack(Bs), np.hstack(Cs))
