"""From the fits of single outputs to a `ProcessModel` and its intervals."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from cstr_jax.identification.estimation.output_fit import Z95, OutputFit
from cstr_jax.identification.process_model import PARAMETERS, POSITIVE, ProcessModel

_WIDEST_LOG = 1.5  # a standard deviation beyond this means only "not determined"


def _parameters(fit: OutputFit) -> Iterator[tuple[str, int, float, np.ndarray]]:
    """Each one's name, input, value, and slope (of the logarithm, if positive) by those fitted."""
    paths, unit = fit.structure.paths, np.eye(len(fit.covariance))
    coordinates = sum(path.size for path in paths)
    x = k = 0
    for j, path in enumerate(paths):
        if not path.size:
            continue
        gain, by_gain = fit.coefficients[k], unit[coordinates + k]
        yield "gain", j, gain, by_gain
        yield "delay", j, path.delay, fit.step * unit[x]
        if path.form == "with_zero":
            zero = fit.coefficients[k + 1] / gain
            yield "zero", j, zero, (unit[coordinates + k + 1] - zero * by_gain) / gain
        if path.damping > 1:
            # The tangent is vertical where the two lags meet, so take the secant of the interval.
            reach = np.clip(Z95 * np.sqrt(fit.covariance[x + 2, x + 2]), 1e-8, 10)
            ends = np.maximum(np.log(path.damping) + np.array([-reach, reach]), 0)
            slope = np.diff(np.arccosh(np.exp(ends)))[0] / np.diff(ends)[0]
            apart = np.exp(np.arccosh(path.damping))
            yield "lag", j, path.lag * apart, unit[x + 1] + slope * unit[x + 2]
            yield "second_lag", j, path.lag / apart, unit[x + 1] - slope * unit[x + 2]
        elif path.lag:
            yield "lag", j, path.lag, unit[x + 1]
            if path.damping:
                yield "damping", j, path.damping, unit[x + 2]
        x, k = x + path.size, k + path.coefficients


def _rest(
    fits: Sequence[OutputFit], gain: np.ndarray, integrating: np.ndarray, u_start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rest nearest the first recording's start, and whether it balances every integrator."""
    offsets, ramps = np.zeros((2, len(fits)))
    for i, fit in enumerate(fits):
        k = sum(path.coefficients for path in fit.structure.paths)
        offsets[i] = fit.coefficients[k]
        ramps[i] = fit.coefficients[k + 1] if fit.structure.ramps else 0
    shift = np.linalg.lstsq(gain * integrating, -ramps)[0]
    balanced = np.allclose((gain * integrating) @ shift, -ramps, rtol=1e-3, atol=1e-300)
    starts = [fit.runs[0][0] for fit in fits]  # an integrator can rest at any level
    y_rest = np.where(integrating.any(axis=1), starts, offsets + gain @ shift)
    return u_start + shift, y_rest, balanced


def assemble(
    fits: Sequence[OutputFit], u_start: np.ndarray
) -> tuple[ProcessModel, dict[str, tuple[np.ndarray, np.ndarray]], bool]:
    """The model, its 95% intervals, and whether one input can hold all its outputs at rest."""
    shape = (len(fits), len(u_start))
    values = {name: np.zeros(shape) for name in PARAMETERS}
    reach = {name: np.zeros(shape) for name in PARAMETERS}
    uncertain, blocks = [], [np.zeros((0, 0))]
    for i, fit in enumerate(fits):
        if not (found := list(_parameters(fit))):
            continue
        slopes = np.array([slope for *_, slope in found])
        block = slopes @ fit.covariance @ slopes.T
        deviations = np.sqrt(np.maximum(np.diag(block), 1e-300))
        widest = dict.fromkeys(POSITIVE, _WIDEST_LOG) | {"delay": fit.step * len(fit.runs[0]) / 2}
        capped = np.minimum(deviations, [widest.get(name, np.inf) for name, *_ in found])
        blocks.append((block + block.T) / 2 * np.outer(capped / deviations, capped / deviations))
        for (name, j, value, _), deviation in zip(found, capped, strict=True):
            values[name][i, j], reach[name][i, j] = value, Z95 * deviation
            uncertain.append((name, i, j))
    intervals = {}
    for name, table in values.items():
        if name in POSITIVE:
            intervals[name] = (table * np.exp(-reach[name]), table * np.exp(reach[name]))
        else:
            least = 0 if name == "delay" else -np.inf
            intervals[name] = (np.maximum(table - reach[name], least), table + reach[name])
    integrating = np.array([[p.form == "integrating" for p in fit.structure.paths] for fit in fits])
    u_rest, y_rest, balanced = _rest(fits, values["gain"], integrating, u_start)
    model = ProcessModel(
        **values,
        integrating=integrating,
        u_rest=u_rest,
        y_rest=y_rest,
        noise=np.array([fit.noise for fit in fits]),
        drift=np.array([fit.drift for fit in fits]),
        drift_time=np.array([fit.drift_time for fit in fits]),
        uncertain=tuple(uncertain),
        covariance=block_diag(*blocks),
    )
    return model, intervals, balanced
