"""Controllers for a loop in which they never change."""

from typing import NamedTuple, TypeVar, cast, overload

from cstr_jax.control.law import LinearController, LinearState
from cstr_jax.control.mpc import MPC
from cstr_jax.control.mpc_step import MPCState, Problem
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.nonlinear_step import NonlinearState
from cstr_jax.control.pid import PI, PID
from cstr_jax.control.prediction import soft_rows
from cstr_jax.control.protocol import Controller, Move
from cstr_jax.control.readings import spare_sensors
from cstr_jax.control.state_feedback import StateFeedback
from cstr_jax.host.aliases import Keywords, Leaf, Numbers, PyTree

_State = TypeVar("_State")


class Fixed(NamedTuple):
    """Its state keeps no record of gains and limits, so `step` does not look for a change."""

    controller: LinearController | MPC
    built: Problem | None = None

    def init(
        self,
        y: Numbers,
        setpoint: Numbers,
        sample_time: Numbers,
        u: Numbers | None = None,
        **told: Leaf,
    ) -> PyTree:
        more: Keywords = told if self.built is None else {**told, "built": self.built}
        return self.controller._begin(y, setpoint, sample_time, u, may_change=False, **more)

    def step(self, state: PyTree, y: Numbers, setpoint: Numbers, **told: PyTree) -> Move:
        return self.controller.step(state, y, setpoint, **told)


def fixed_controller(controller: Controller, built: Problem | None = None) -> Controller:
    """The same moves for less work. A user's controller, even a subclass, is left as it is."""
    ours = type(controller) in (PI, PID, StateFeedback, MPC, NonlinearMPC)
    return Fixed(cast(LinearController | MPC, controller), built) if ours else controller


def simplest(controller: Controller) -> Controller:
    """An MPC's law in its place, if it can never depart from it and watches no other reading."""
    if type(controller) not in (MPC, NonlinearMPC):
        return controller
    assert isinstance(controller, MPC)
    if controller.saturation != "follow" or soft_rows(controller):
        return controller
    law, model = controller.controller, controller.model
    return controller if model.measured or spare_sensors(law, model.y.size).any() else law


def with_plain_sums(state: _State) -> _State | LinearState | MPCState | NonlinearState:
    """A law's state whose memory is summed without compensation, which is less work."""
    if isinstance(state, MPCState | NonlinearState):
        return state._replace(law=state.law._replace(memory_remainder=None))
    return state._replace(memory_remainder=None) if isinstance(state, LinearState) else state


@overload
def law_of(controller: LinearController | MPC) -> LinearController: ...
@overload
def law_of(controller: Controller) -> Controller: ...
def law_of(controller: Controller) -> Controller:
    """The law that an MPC follows; any other controller is its own."""
    return controller.controller if isinstance(controller, MPC) else controller
