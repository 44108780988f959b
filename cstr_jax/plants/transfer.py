"""One transfer function as a chain of first- and second-order sections.

Polynomials are exact fractions, highest power first, in `s` or in `z - 1`. Rounding their
coefficients would move poles that lie close together.
"""

from fractions import Fraction
from itertools import pairwise

import numpy as np

from cstr_jax.plants.response import Realisation, float32_error, miss, points_around

_COEFFICIENT_ROUNDING = 4 * np.finfo(float).eps


class Polynomial:
    """`z**delay` times `exact`. Roots that only rounding keeps from `s = 0` or `z = 1` are there.

    `doubt` is how far the rounding of the given coefficients may have moved the slow response.
    """

    def __init__(self, coefficients: np.ndarray, discrete: bool) -> None:
        given = np.trim_zeros(np.asarray(coefficients, dtype=float), "f")
        self.given = np.trim_zeros(given, "b") if discrete else given
        self.delay, self.discrete = len(given) - len(self.given), discrete
        self.exact = _shifted(self.given) if discrete else [Fraction(c) for c in given]
        rounded = np.array(self.exact, dtype=float)
        noise = self._noise(rounded)
        kept = len(rounded)
        while kept > 1 and abs(rounded[kept - 1]) <= noise[kept - 1]:
            kept -= 1
        self.at_rest = len(rounded) - kept
        self.exact[kept:] = [Fraction(0)] * self.at_rest
        self.rounded = np.array(self.exact, dtype=float)
        self.doubt = 0.0
        if discrete and kept > 1:
            slowest = np.abs(np.roots(rounded[:kept])).min()
            self.doubt = noise[-1] / abs(rounded[kept - 1]) / slowest**self.at_rest

    def _noise(self, rounded: np.ndarray) -> np.ndarray:
        if self.discrete:
            return _COEFFICIENT_ROUNDING * np.array(_shifted(np.abs(self.given)), dtype=float)
        noise, speeds = np.zeros(len(rounded)), np.sort(np.abs(np.roots(rounded)))
        for count in (1, 2):
            if count < len(speeds) and speeds[count - 1] < 1e-6 * speeds[count]:
                noise[-count:] = (
                    1e-13 * abs(rounded[-count - 1]) * speeds[count] ** np.arange(1, count + 1)
                )
        return noise

    def at(self, points: np.ndarray) -> np.ndarray:
        value = np.polyval(self.rounded, points)
        if not self.discrete:
            return value
        # Each form cancels somewhere, so take the one with the smaller terms.
        terms = np.polyval(np.abs(self.rounded), np.abs(points))
        plain = np.polyval(np.abs(self.given), np.abs(1 + points)) < terms
        return (
            np.where(plain, np.polyval(self.given, 1 + points), value) * (1 + points) ** self.delay
        )

    def roots(self) -> list[np.ndarray]:
        """The roots, found in each way that may be the more accurate."""
        # In a unit that puts the roots around 1; otherwise those of a high order lose digits.
        moving = len(self.rounded) - 1 - self.at_rest
        unit = 2.0 ** round(np.log2(abs(self.rounded[moving] / self.rounded[0])) / max(moving, 1))
        found = [unit * np.roots(self.rounded / unit ** np.arange(len(self.rounded)))]
        if self.discrete:
            plain = np.roots(self.given) - 1
            plain[np.argsort(np.abs(plain))[: self.at_rest]] = 0
            found += [plain] * int((plain.imag > 0).sum() == (plain.imag < 0).sum())
        return [np.concatenate([roots, -np.ones(self.delay)]) for roots in found]

    def whole(self) -> list[Fraction]:
        product = self.exact
        for _ in range(self.delay):
            padded = [Fraction(0), *product, Fraction(0)]
            product = [a + b for a, b in pairwise(padded)]
        return product


class Transfer:
    """A proper transfer function, as `direct` plus the strictly proper `chain`."""

    def __init__(self, numerator: np.ndarray, denominator: np.ndarray, discrete: bool) -> None:
        if not np.isfinite([*numerator, *denominator]).all():
            raise ValueError("the system's coefficients must be finite")
        self.top = Polynomial(numerator, discrete)
        self.bottom = Polynomial(denominator if np.any(numerator) else np.ones(1), discrete)
        top, bottom = self.top.whole(), self.bottom.whole()
        if len(top) > len(bottom):
            raise ValueError(
                "the system is improper: a numerator's degree exceeds its denominator's, so it "
                "would answer before its input moves; add the lag that filters it"
            )
        top = [coefficient / bottom[0] for coefficient in top]
        self.direct = float(top[0]) if len(top) == len(bottom) else 0.0
        choices = self.bottom.roots()
        points = points_around(choices[0], discrete)
        chains = [_chain(top, poles) for poles in choices]
        errors = [
            miss(chain.at(points) + self.direct, self.at(points)[:, None, None])
            + 1e-3 * float32_error(chain, points)
            for chain in (chains if len(chains) > 1 and len(bottom) > 1 else [])
        ]
        best = int(np.argmin(errors)) if errors else 0
        self.poles, self.chain = choices[best], chains[best]

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.top.at(points) / self.bottom.at(points)


def _chain(numerator: list[Fraction], poles: np.ndarray) -> Realisation:
    """Sections of unit gain, the fastest first, so that every state is of the input's size."""
    size = len(poles)
    A, C = np.zeros((size, size + 1)), np.zeros((1, size))  # A's last column is B
    slowest = float(min(np.abs(poles[poles != 0]), default=1.0))
    sections, state, source, gain = [], 0, size, Fraction(1)
    for pole in sorted(poles[poles.imag >= 0], key=abs, reverse=True):
        speed, real = float(abs(pole)) or slowest, float(pole.real)
        if pole.imag == 0:
            A[state, [state, source]] = real, speed
            factor = [Fraction(-real)]
        else:
            A[state, state + 1] = speed
            A[state + 1, [state, state + 1, source]] = -speed, 2 * real, speed
            factor = [Fraction(-2 * real), Fraction(speed) ** 2]
        gain *= Fraction(speed) ** len(factor)
        sections.append((state, factor, gain, Fraction(speed)))
        source, state = state, state + len(factor)
    # Dividing by each section's polynomial, last first, leaves the weights of its states.
    rest = [Fraction(0)] * (size + 1 - len(numerator)) + numerator
    for state, factor, gain, rate in reversed(sections):
        for k in range(len(rest) - len(factor)):
            for offset, coefficient in enumerate(factor, 1):
                rest[k + offset] -= rest[k] * coefficient
        for power in range(len(factor)):
            C[0, state + power] = rest.pop() * rate**power / gain
    return Realisation(A[:, :size], A[:, size:], C)


def _shifted(coefficients: np.ndarray) -> list[Fraction]:
    """A polynomial in `z` as one in `z - 1`."""
    shifted = [Fraction(c) for c in coefficients]
    for end in range(len(shifted), 1, -1):
        for k in range(1, end):
            shifted[k] += shifted[k - 1]
    return shifted
