"""Where each public name is defined. The package imports this when one is first used."""

# ruff: noqa: F401

import cstr_jax.plants as plants
from cstr_jax.control.margins import stability_margins
from cstr_jax.control.matching import match
from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI, PID
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.designing.pipeline import design
from cstr_jax.designing.result import Design, load_design
from cstr_jax.export.export_c import export_c
from cstr_jax.identification.identify import identify
from cstr_jax.identification.reading import read_recording
from cstr_jax.identification.recording import Recording
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import Signal
from cstr_jax.model.steady import steady_state, steady_state_curve
from cstr_jax.simulation.monte_carlo import monte_carlo
from cstr_jax.simulation.noise import Noise
from cstr_jax.simulation.path import execution_path
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate
from cstr_jax.tuning.gradient import tune_gradient
from cstr_jax.tuning.grid import tune_grid
from cstr_jax.tuning.in_turn import tune_in_turn
from cstr_jax.tuning.objectives import TimeOutOfRange, TrackingCost
from cstr_jax.tuning.problem import evaluate
from cstr_jax.tuning.risk import ChanceConstraint, CVaR
from cstr_jax.tuning.side_by_side import compare_tuners
