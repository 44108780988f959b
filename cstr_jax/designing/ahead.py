"""Compile the MPC's closed loop on a spare core while the PI is being tuned."""

import threading
from contextlib import suppress

import jax
import numpy as np
from jax import Array

from cstr_jax.compiler.programs import Program
from cstr_jax.control.mpc import MPC
from cstr_jax.evidence.comparison import compared_figures
from cstr_jax.host.machine import usable_cores
from cstr_jax.simulation.blocks import Blocks, Candidates
from cstr_jax.tuning.objectives import TimeOutOfRange
from cstr_jax.tuning.problem import Problem


def compile_ahead(problem: Problem, mpc: MPC, limits: TimeOutOfRange | None, key: Array) -> None:
    """Only the sizes of `mpc` count. JAX hands the program to the call that needs it.

    Nothing depends on this but the time: an error here is raised again by that call.
    """
    if usable_cores() == 1 or jax.device_count() > 1:
        return
    scenario, figures = problem.scenarios[0], compared_figures(problem, limits)
    with suppress(Exception):
        candidates = Candidates([mpc], figures)
        program = candidates.program(scenario)
        block = Blocks(scenario, candidates.template, key).of(np.zeros(1))
        examples = (candidates.batch(0, 1), block)
        program.shapes(*examples)  # traced here, or the two threads would take turns at it
        work = (program, examples, jax.config.read("jax_enable_x64"))
        # Not a daemon: Python must not shut down under the compiler.
        threading.Thread(target=_compile, args=work).start()


def _compile(program: Program[Array], examples: tuple[object, ...], x64: bool) -> None:
    with suppress(Exception), jax.enable_x64(x64):  # the setting is local to a thread
        program.compile(*examples)
