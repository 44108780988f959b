"""What the paper's report says, and in which order."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from cstr_jax.designing.summary.design_tables import paired_header, paired_row
from cstr_jax.drawing.axes import LIMIT_STYLE, legend
from cstr_jax.drawing.table import Table
from cstr_jax.drawing.text import numbers
from cstr_jax.evidence.evidence_figures import plot_pi_and_mpc
from cstr_jax.model.steady_figure import plot_steady_states
from cstr_jax.paper import setup
from cstr_jax.paper.experiments import FULL, MOST_TIME_OUT_OF_RANGE, Loops, PaperResults
from cstr_jax.paper.verdicts import RULES, verdicts
from cstr_jax.report.page import Page, results_json
from cstr_jax.simulation.statistics import interval, with_error
from cstr_jax.tuning.grid import GridResult
from cstr_jax.tuning.tuning_figures import plot_path, plot_sweeps


def paper_summary(results: PaperResults) -> str:
    table = _verdict_table(results)
    without_notes = Table(table.title, table.header[:-1], [row[:-1] for row in table.rows])
    tables = (without_notes, _joint_table(results), _mpc_table(results))
    return "\n\n".join([*(table.text() for table in tables), _size(results)])


def paper_files(results: PaperResults, warnings: Sequence[str]) -> dict[str, bytes]:
    page = Page("MPC tuning by Monte Carlo simulation and controller matching")
    page.paragraph(
        f"A reproduction of the study by Wahlgreen, Jørgensen and Zanon. {_size(results)}"
    )
    missed = [verdict.quantity for verdict in verdicts(results) if not verdict.reproduced]
    if missed:
        page.paragraph(f"These do not reproduce: {'; '.join(missed)}.")
    page.table(_verdict_table(results))
    page.paragraph(RULES)
    page.bullets("Our assumptions, where the paper is silent", setup.ASSUMPTIONS)
    _reactor_and_match(page, results)
    _tuning(page, results)
    _closed_loops(page, results)
    _beyond(page, results)
    page.bullets("Warnings", warnings)
    return {"report.html": page.html(), "results.json": _json(results, warnings)}


def _size(results: PaperResults) -> str:
    size, swept = results.size, sum(each.simulated for each in results.sweeps.values())
    return (
        f"{'Full-size' if size == FULL else 'Quick, reduced'} run: {swept:,} closed loops in the "
        f"sweeps, and PI against MPC on {size.loop_runs:,} runs. The computing took "
        f"{results.seconds:.0f} s, compilation included."
    )


def _verdict_table(results: PaperResults) -> Table:
    rows = [
        [v.quantity, v.paper, v.ours, "reproduced" if v.reproduced else "NOT reproduced", v.note]
        for v in verdicts(results)
    ]
    return Table(
        "The paper against this run", ["Quantity", "Paper", "Ours", "Verdict", "Note"], rows
    )


def _reactor_and_match(page: Page, results: PaperResults) -> None:
    page.heading("The reactor, and controller matching")
    labels, rest = results.curve.labels, results.operating_point
    flow, temperature = labels.signal("u", 0), labels.signal("z", 0)
    folds = " and ".join(f"{flow.show(fold.u[0]):.2f}" for fold in results.curve.folds)
    with page.panel(f"Steady states. The folds are at {folds} mL/min.") as ax:
        plot_steady_states(results.curve, ax)
        ax.plot(flow.show(rest.u), temperature.show(rest.z), "ko", ms=4, label="Operating point")
        ax.axhline(float(temperature.show(setup.CRITICAL)), label="Lower limit", **LIMIT_STYLE)
        legend(ax)
    caption = "The untuned PI and its matched MPC, from 62 °C, with no noise and no output limit."
    with page.figure(caption, rows=2) as axes:
        plot_pi_and_mpc(results.identity.bands, None, axes)
        for ax in axes:
            ax.set_xlim(0, 60)
            ax.lines[-1].set(linestyle="--", linewidth=1.8)
    rows = [[name, f"{beta:,.0f}"] for name, beta in results.betas.items()]
    page.table(Table("Condition number of the matched cost", ["The paper's gains", "β"], rows))


def _tuning(page: Page, results: PaperResults) -> None:
    page.heading("Tuning one gain at a time")
    for name, sequence in results.sweeps.items():
        caption = (
            f"{name}, each point from {results.size.sweep_runs:,} runs, with two standard errors. "
            "kp is in L/(s K), ki in L/(s² K) and kaw in 1/s."
        )
        with page.figure(caption, columns=3) as axes:
            plot_sweeps(sequence, axes)
            for ax, published in zip(axes, setup.PUBLISHED_GAINS[name].values(), strict=True):
                ax.axvline(published, color="gray", linestyle=":", label=f"Paper: {published:.4g}")
                ax.set_ylabel(f"Mean {name}")
                legend(ax)
    with page.panel(f"Φ1 of three controllers, {results.size.density_runs:,} runs each.") as ax:
        for name, result in results.densities.items():
            result.plot(ax, f"{name}: mean {result.mean:.1f}")
        ax.set_xlabel("Φ1 of a run")


def _closed_loops(page: Page, results: PaperResults) -> None:
    page.heading("PI against matched MPC")
    cases = {
        f"{name} gains, from the operating point": each for name, each in results.loops.items()
    }
    for name, case in (cases | {"Φ2 gains, from 70 °C": results.hot_start}).items():
        caption = f"The paper's {name}: one run, and the band of 95% of runs."
        with page.figure(caption, rows=2) as axes:
            plot_pi_and_mpc(case.bands, setup.OUT_OF_RANGE, axes, case.first_runs)
        rows = [paired_row(figure, case.figures[figure]) for figure in setup.OBJECTIVES]
        rows.append(paired_row("Below 57.26 °C, %", case.figures["out of range"], 100))
        page.table(Table(f"{name}; {case.failed} runs failed", paired_header(), rows))


def _beyond(page: Page, results: PaperResults) -> None:
    page.heading("Beyond the paper: tuning by gradient")
    page.paragraph(
        "Nothing in this section is in the paper. The gradient of the expected cost tunes kp and "
        "ki together, from the untuned PI. It also tunes the MPC itself, from the paper's Φ2 "
        f"design, for the lowest Φ2 with at most {MOST_TIME_OUT_OF_RANGE:.2%} of the time below "
        "57.26 °C. All costs are from the operating point, on noise that no tuner saw."
    )
    page.table(_joint_table(results))
    with page.figure("The gradient's path over a coarse sweep of the cost.", columns=2) as axes:
        for ax, (name, joint) in zip(axes, results.joint.items(), strict=True):
            plot_path(joint.surface, joint.gradient, ax).set_title(name)
    page.table(_mpc_table(results))


def _joint_table(results: PaperResults) -> Table:
    rows = []
    for name, joint in results.joint.items():
        swept, found = results.sweeps[name], joint.gradient
        for whose, gains, work, saving in (
            ("paper", setup.pi(**setup.PUBLISHED_GAINS[name]), "", ""),
            ("sweeps", swept.controller, f"{swept.simulated:,}", ""),
            ("gradient", found.controller, f"{found.simulated:,}", interval(joint.saving)),
        ):
            cost = with_error(joint.costs[whose])
            rows.append(
                [f"{name}, {whose}", numbers(gains.kp), numbers(gains.ki), cost, work, saving]
            )
    header = ["Gains", "kp", "ki", "Cost", "Closed loops", "Saving on the sweeps (95%)"]
    return Table("Beyond the paper: kp and ki tuned together", header, rows)


def _mpc_table(results: PaperResults) -> Table:
    recipe, tuned = results.loops["Φ2"].figures, results.tuned_mpc

    def row(
        name: str,
        values: Mapping[str, float | np.ndarray],
        cost: str,
        share: float,
        ends: Sequence[float],
    ) -> list[str]:
        gains = (numbers(values[gain]) for gain in ("kp", "ki", "kaw"))
        below = f"{100 * share:.3f} ({100 * ends[0]:.3f} to {100 * ends[1]:.3f})"
        return [name, *gains, f"{values['z_min'] - setup.CELSIUS:.2f}", cost, below]

    share = recipe["out of range"].mpc
    published = {**setup.PUBLISHED_GAINS["Φ2"], "z_min": setup.SOFT_LIMIT}
    name = "Tuned directly" + ("" if tuned.converged else " (not converged)")
    cost, counted = f"{tuned.cost:.4g} ± {tuned.stderr:.2g}", tuned.out_of_range or 0.0
    rows = [
        row("The paper's", published, with_error(recipe["Φ2"].mpc), share.mean, share.interval),
        row(name, tuned.parameters, cost, counted, tuned.out_of_range_interval or ()),
    ]
    header = ["MPC", "kp", "ki", "kaw", "z_min, °C", "Φ2", "Below 57.26 °C, % (95%)"]
    return Table("Beyond the paper: the MPC tuned directly", header, rows)


def _json(results: PaperResults, warnings: Sequence[str]) -> bytes:
    def case(each: Loops) -> dict[str, object]:
        return {**each.figures, "failed": each.failed}

    def sweep(name: str, each: GridResult) -> dict[str, object]:
        curve = {"values": each.grid[name], "costs": each.costs, "stderrs": each.stderrs}
        return {"best": each.parameters[name], "simulated": each.simulated, **curve}

    content = {
        "units": "L, s, K",
        "size": results.size,
        "precision": "float64" if jax.config.read("jax_enable_x64") else "float32",
        "seconds": results.seconds,
        "verdicts": verdicts(results),
        "assumptions": setup.ASSUMPTIONS,
        "warnings": warnings,
        "operating_point": {name: getattr(results.operating_point, name) for name in "xuy"},
        "folds": [{"u": fold.u, "y": fold.y} for fold in results.curve.folds],
        "model": {name: getattr(results.model, name) for name in "ABC"},
        "beta": results.betas,
        "sweeps": {
            objective: {name: sweep(name, each) for name, each in sequence.sweeps.items()}
            for objective, sequence in results.sweeps.items()
        },
        "densities": results.densities,
        "from_operating_point": {name: case(each) for name, each in results.loops.items()},
        "from_70_celsius": case(results.hot_start),
        "beyond_the_paper": {
            "joint": {
                name: {"tuning": joint.gradient, "costs": joint.costs, "saving": joint.saving}
                for name, joint in results.joint.items()
            },
            "tuned_mpc": results.tuned_mpc,
        },
    }
    return results_json("paper", content)
