"""Whether a design still makes its moves as floats.

There are three checks: the estimator's slowest pole, the records run again by Python in float32,
and for an MPC the exported test itself, if a C compiler is on the path. Only the last has the C
solver's own rounding.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from cstr_jax.control.estimator import why_too_slow_for_float32
from cstr_jax.control.mpc_step import MPCState
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.export.loop import Loop
from cstr_jax.export.replay import Episode, estimator_of, input_range, rows_of, tolerances
from cstr_jax.export.tables import State, Tables

_MARGIN = 2.0  # for the C's other order of operations
_MOST_SECONDS = 60
_REMEDY = (
    "Use precision='double', or state the signals as deviations from their operating point, and "
    "use milder slack weights"
)


def doubts(loop: Loop, tables: Tables, episodes: list[Episode], share: float) -> list[str]:
    """At most one. `share` of the input's range is what the exported test allows."""
    estimator = estimator_of(loop.controller)
    if estimator is not None and (cause := why_too_slow_for_float32(estimator)):
        return [_doubt(cause, "Use precision='double', a longer sample time or a faster filter")]
    if not _fits_a_float(tables, episodes):
        return [_doubt("its numbers are outside the range of a float")]
    if isinstance(loop.controller, NonlinearMPC):  # whose replay only the C keeps on its track
        return []
    errors = np.abs(_moves_in_float32(loop, episodes) - [row.u for row in rows_of(episodes)])
    missed = ~(errors <= tolerances(loop, episodes, share) / _MARGIN)
    if missed.any():
        worst = (errors / input_range(loop, episodes))[missed].max()
        return [_doubt(f"rounding changes a move by {worst:.2g} of the input's range")]
    return []


def doubts_from_the_c(files: Mapping[str, bytes]) -> list[str]:
    """Run the exported test, if there is a compiler: Python cannot round as the C solver does."""
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        return []
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        program, sources = Path(folder, "test.exe"), (name for name in files if name.endswith(".c"))
        build = [compiler, "-std=c99", *sources, "-lm", "-o", str(program)]
        try:
            subprocess.run(
                build, cwd=folder, capture_output=True, timeout=_MOST_SECONDS, check=True
            )
            said = subprocess.run([program], capture_output=True, text=True, timeout=_MOST_SECONDS)
        except (OSError, subprocess.SubprocessError):  # as good as no compiler
            return []
    if said.returncode == 0:
        return []
    figures = said.stdout.partition("FAILED: ")[2].strip() or f"status {said.returncode}"
    return [_doubt(f"the C fails its own test on this computer ({figures})")]


def _doubt(cause: str, remedy: str = _REMEDY) -> str:
    return f"single precision cannot serve this design: {cause}. {remedy}"


def _fits_a_float(tables: Tables, episodes: list[Episode]) -> bool:
    arrays = {name: array for group in tables.groups.values() for name, array in group.items()}
    # The solver squares the rows' lengths. A huge limit merely becomes no limit.
    lengths = arrays.get("row_length", np.ones(1))
    numbers = [array for name, array in arrays.items() if not name.endswith(("_min", "_max"))]
    numbers += [np.hstack([*row.signals[:3], row.u]) for row in rows_of(episodes)]
    largest = max(np.abs(each[np.isfinite(each)]).max(initial=0) for each in numbers)
    return bool(largest <= float(np.finfo(np.float32).max) and 1e-12 < lengths.max() < 1e12)


def _moves_in_float32(loop: Loop, episodes: list[Episode]) -> np.ndarray:
    """Python's float32 law has the C's compensated sums, and its estimator the C's rounding."""
    moves = []
    with jax.enable_x64(False), np.errstate(over="ignore"):
        step = loop.stepper()
        for first_u, rows in episodes:
            state = _with_rounded_problem(loop.init(rows[0].signals, first_u))
            for row in rows:
                u, state, _ = step(state, row.signals)
                moves.append(u)
    return np.array(moves)


def _with_rounded_problem(state: State) -> State:
    if not isinstance(state, MPCState):
        return state
    wide = state.problem.qp
    # Rounding would untie hard rows that depend on each other, which the C solver sees through.
    soft = np.isfinite(wide.value.linear)[:, None]
    G, F = np.where(soft, 0, wide.remainder.G), np.zeros_like(wide.remainder.F)
    remainder = wide.remainder._replace(G=jnp.asarray(G), F=jnp.asarray(F))
    return state._replace(problem=state.problem._replace(qp=wide._replace(remainder=remainder)))
