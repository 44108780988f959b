from cstr_jax import plants
from cstr_jax.control.matching import match
from cstr_jax.control.mpc import MPC, matched_mpc
from cstr_jax.control.pid import PI, PID
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.model.linear import LinearModel, linearize
from cstr_jax.model.plant import Plant
from cstr_jax.model.signals import Signal
from cstr_jax.model.steady import steady_state, steady_state_curve
from cstr_jax.simulation.noise import Noise
from cstr_jax.simulation.run import Run
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.simulate import simulate
from cstr_jax.simulation.monte_carlo import monte_carlo
from cstr_jax.tuning.objectives import TrackingCost, TimeOutOfRange
from cstr_jax.tuning.gradient import tune_gradient
from cstr_jax.tuning.grid import tune_grid, tune_in_turn
from cstr_jax.tuning.problem import evaluate
from cstr_jax.tuning.risk import CVaR, ChanceConstraint
