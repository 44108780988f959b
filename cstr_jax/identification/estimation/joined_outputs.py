"""From the fits of single outputs to a `ProcessModel` and its intervals."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import block_diag

from cstr_jax.identification.curves import behind_output_curve, through_input_curve
from cstr_jax.identification.estimation.output_fit import OutputFit
from cstr_jax.identification.estimation.regression import NUDGE
from cstr_jax.identification.estimation.uncertainty import Z95
from cstr_jax.identification.process_model import PARAMETERS, POSITIVE, Curve, ProcessModel

_WIDEST_LOG = 1.5  # a standard deviation beyond this means only "not determined"


def _parameters(fit: OutputFit) -> Iterator[tuple[str, int, float, np.ndarray]]:
    """Each one's name, input, value, and slope (of the logarithm, if positive) by those fitted."""
    paths, unit = fit.structure.paths, np.eye(len(fit.covariance))
    step = fit.sifted.problem.step
    coordinates = sum(path.size for path in paths)
    x = k = 0
    for j, path in enumerate(paths):
        if not path.size:
            continue
        gain, by_gain = fit.coefficients[k], unit[coordinates + k]
        yield "gain", j, gain, by_gain
        yield "delay", j, max(0.0, path.delay), step * unit[x]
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
    if bend := fit.bend:
        by_shape = np.log([each.slopes / bend.slopes for each in bend.nudged()]) / NUDGE
        for (j, knot), slope in np.ndenumerate(bend.slopes):
            if paths[j].size if bend.at == "input" else fit.structure.driven:
                yield f"slope{knot}", j, slope, by_shape[:, j, knot] @ unit[-len(by_shape) :]


def _rest(
    fits: Sequence[OutputFit], gain: np.ndarray, integrating: np.ndarray, u_start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The rest nearest the first recording's start, and whether it balances every integrator."""
    offsets, ramps = np.zeros((2, len(fits)))
    for i, fit in enumerate(fits):
        k, structure = fit.structure.gains, fit.structure
        offsets[i] = fit.coefficients[k]
        if structure.integrates and structure.free_start:
            ramps[i] = fit.coefficients[k + len(fit.sifted.whole.records)]
    shift = np.linalg.lstsq(gain * integrating, -ramps)[0]
    balanced = np.allclose((gain * integrating) @ shift, -ramps, rtol=1e-3, atol=1e-300)
    starts = [fit.run[0] for fit in fits]  # an integrator can rest at any level
    y_rest = np.where(integrating.any(axis=1), starts, offsets + gain @ shift)
    for i, fit in enumerate(fits):
        y_rest[i] = fit.bend.after(y_rest[i : i + 1])[0] if fit.bend else y_rest[i]
    for j in np.flatnonzero(shift):  # so far it is that of the input's curve
        bend = fits[int(np.argmax(integrating[:, j]))].bend
        if bend and j < len(bend.knots):
            knots, slopes = bend.knots[j] - u_start[j], bend.slopes[j]
            shift[j] = behind_output_curve(
                shift[j], through_input_curve(knots, knots, slopes), slopes
            )
    return u_start + shift, y_rest, balanced


def _curve(fits: Sequence[OutputFit]) -> Curve | None:
    if not (bends := [fit.bend for fit in fits if fit.bend]):
        return None
    slopes = np.array([bend.slopes for bend in bends])
    if bends[0].at == "input":
        return Curve("input", bends[0].knots, slopes)
    return Curve("output", np.vstack([bend.knots for bend in bends]), slopes[:, 0])


def assemble(
    fits: Sequence[OutputFit], disturbances: int
) -> tuple[ProcessModel, dict[str, tuple[np.ndarray, np.ndarray]], bool]:
    """The model, its 95% intervals, and whether one input can hold all its outputs at rest."""
    u_start = fits[0].sifted.whole.records[0].origin
    shape = (len(fits), len(u_start))
    values = {name: np.zeros(shape) for name in PARAMETERS}
    reach = {name: np.zeros(shape) for name in PARAMETERS}
    curve = _curve(fits)
    slope_reach = np.zeros(curve.slopes.shape if curve else 0)
    uncertain, blocks = [], [np.zeros((0, 0))]
    for i, fit in enumerate(fits):
        if not (found := list(_parameters(fit))):
            continue
        slopes = np.array([slope for *_, slope in found])
        block = slopes @ fit.covariance @ slopes.T
        deviations = np.sqrt(np.maximum(np.diag(block), 1e-200))
        np.fill_diagonal(block, deviations**2)
        capped = np.array(deviations)
        for k, (name, j, *_) in enumerate(found):
            if name == "delay":
                capped[k] = np.ptp(fit.spans[j].own_delay) / (2 * Z95)
            elif name in POSITIVE or name not in PARAMETERS:
                capped[k] = min(capped[k], _WIDEST_LOG)
        blocks.append((block + block.T) / 2 * np.outer(capped / deviations, capped / deviations))
        for (name, j, value, _), deviation in zip(found, capped, strict=True):
            if name in PARAMETERS:
                values[name][i, j], reach[name][i, j] = value, Z95 * deviation
            else:
                own = slope_reach[i].reshape(-1, slope_reach.shape[-1])
                own[j, int(name.removeprefix("slope"))] = Z95 * deviation
            uncertain.append((name, i, j))
    intervals = {}
    if curve:
        intervals["slope"] = (
            curve.slopes / np.exp(slope_reach),
            curve.slopes * np.exp(slope_reach),
        )
    for name, table in values.items():
        if name in POSITIVE:
            intervals[name] = (table * np.exp(-reach[name]), table * np.exp(reach[name]))
        else:
            intervals[name] = (table - reach[name], table + reach[name])
    for i, fit in enumerate(fits):
        for j, span in fit.spans.items():
            for end, way in enumerate((-1, 1)):
                intervals["gain"][end][i, j] = span.gain[end] + way * reach["gain"][i, j]
                intervals["delay"][end][i, j] = max(0.0, span.delay[end])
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
        disturbances=disturbances,
        curve=curve,
    )
    return model, intervals, balanced
