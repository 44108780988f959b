"""The paper's values beside ours, each with a verdict by a stated rule."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cstr_jax.paper import setup
from cstr_jax.paper.experiments import PaperResults

RULES = (
    "A model value is reproduced if it agrees to every printed digit. A gain is reproduced if "
    "ours is within 10% of it; its error is half a step of the sweep. A Monte Carlo figure is "
    "reproduced if it is within 4 standard errors, counting those of the paper's 100 runs; its "
    "error is one standard error."
)


class Verdict(NamedTuple):
    quantity: str
    paper: str
    ours: str
    reproduced: bool
    note: str = ""


def verdicts(results: PaperResults) -> list[Verdict]:
    return [*_model(results), *_gains(results), *_claims(results), *_last_table(results)]


def _model(results: PaperResults) -> Iterator[Verdict]:
    ours = (results.operating_point.y[0] - setup.CELSIUS, results.model.A, results.model.B)
    for (name, printed), value in zip(setup.PUBLISHED_MODEL.items(), ours, strict=True):
        digits, value = len(printed.partition(".")[2]), np.ravel(value)[0]
        yield Verdict(name, printed, f"{value:.{digits + 2}f}", f"{value:.{digits}f}" == printed)


def _gains(results: PaperResults) -> Iterator[Verdict]:
    for objective, gains in setup.PUBLISHED_GAINS.items():
        for name, published in gains.items():
            sweep = results.sweeps[objective].sweeps[name]
            values, best = sweep.grid[name], sweep.parameters[name]
            excess = np.interp(published, values, sweep.costs) / sweep.cost - 1
            note = f"The paper's value costs {excess:.2%} more on our sweep."
            if name == "kaw":
                note += " Assumes a cold start."
            if sweep.at_edge:
                note += " Ours is at the edge of the range."
            ours = f"{best:.4g} ± {(values[1] - values[0]) / 2:.1g}"
            agrees = bool(abs(float(best) / published - 1) <= 0.1)
            yield Verdict(f"{objective} {name}", f"{published:.5g}", ours, agrees, note)


def _claims(results: PaperResults) -> Iterator[Verdict]:
    gap = np.abs(np.diff(results.identity.first_runs[:, 1], axis=0)).max() / setup.MOST_FLOW
    ours = f"{gap:.1g} of the input range"
    yield Verdict("MPC minus PI, no limit in reach", "identical", ours, bool(gap < 1e-5))
    for name, figure in (("mean", np.mean), ("standard deviation", np.std)):
        values = {pi: figure(each.values) for pi, each in results.densities.items()}
        ours = ", ".join(f"{pi} {value:.4g}" for pi, value in values.items())
        lowest = min(values, key=lambda pi: values[pi])
        yield Verdict(f"Lowest {name} of Φ1", "Tuned PI", ours, lowest == "Tuned PI")
    share = results.loops["Φ2"].figures["out of range"]
    yield Verdict(
        "The MPC cuts the time out of range",
        "yes",
        f"{share.pi.mean:.2%} to {share.mpc.mean:.2%}",
        bool(share.difference.interval[1] < 0),
        "Φ2 gains, from the operating point.",
    )


def _last_table(results: PaperResults) -> Iterator[Verdict]:
    widening = np.sqrt(1 + results.size.loop_runs / setup.PUBLISHED_RUNS)
    for controller, published in setup.PUBLISHED_LOOPS.items():
        for (name, pair), value in zip(results.hot_start.figures.items(), published, strict=True):
            ours = getattr(pair, controller.lower())
            at_rest = getattr(results.loops["Φ2"].figures[name], controller.lower())
            scale, unit = (100, ", %") if name == "out of range" else (1, "")
            yield Verdict(
                f"{controller} {name}{unit}",
                f"{scale * value:.5g}",
                f"{scale * ours.mean:.4g} ± {scale * ours.stderr:.2g}",
                bool(abs(ours.mean - value) <= 4 * widening * ours.stderr < np.inf),
                f"Assumes a start at 70 °C. From the operating point: {scale * at_rest.mean:.4g}.",
            )
