"""The second stage: where the plant operates, and its linear models there. No gain matters yet."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from cstr_jax.control.pid import PI
from cstr_jax.control.protocol import followed_by
from cstr_jax.designing.first_pi.input_room import resting_input
from cstr_jax.designing.first_pi.steering import NotHeldError, blank_laws, steering
from cstr_jax.designing.frozen_points import Trajectory, along_trajectory, frozen_model
from cstr_jax.designing.request import Request
from cstr_jax.host.checks import require_type
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import Plant, require_sample_time
from cstr_jax.model.rest import Effort
from cstr_jax.model.scaling import unreachable_pole
from cstr_jax.tuning.operating_points import Survey, model_at, survey, with_draws
from cstr_jax.tuning.robustness import PeakSensitivity

_MOST_PILOTED = 3  # choices of measurements


@dataclass(frozen=True, eq=False)
class Operation:
    """The `survey` of the points at which `law` holds the plant, and the MPC's `model`.

    `law` is the given controller, or else one with the inputs' limits and bias, and no gains.
    Where the plant has no steady state, the points are frozen moments of a `trajectory`. Then
    `rests` is False, unless the user's own model is linear, or can only be taken at rest.
    """

    law: PI
    survey: Survey
    model: LinearModel
    rests: bool = True
    trajectory: Trajectory | None = None

    @cached_property
    def sensitivity(self) -> PeakSensitivity:
        """It has the points' frequency responses. Raises if there is no point."""
        return PeakSensitivity(self.survey.points)


def find_operation(request: Request) -> Operation:
    law, held = _steered(request) if request.controller is None else _given(request)
    model, rests = _model(request, law, held)
    for each in request.scenarios:
        require_sample_time("the model", model.sample_time, each.sample_time)
    if isinstance(held, Survey):
        return Operation(law, with_draws(held, law), model)
    return Operation(law, held.survey, model, rests, held)


def _given(request: Request) -> tuple[PI, Survey | Trajectory]:
    assert request.controller is not None
    law, held = request.controller, survey(request.scenarios, request.controller)
    if all(_is_spent(point.model, law) for point in held.points):
        return law, along_trajectory(request.scenarios, law) or held
    return law, held


def _steered(request: Request) -> tuple[PI, Survey | Trajectory]:
    task = (request.scenarios, request.pairing, request.input_limits)
    try:
        law, held = steering(*task)
    except NotHeldError:
        likely = (law for law, effort in blank_laws(*task) if effort is Effort.FULL)
        if found := _moving(request, islice(likely, _MOST_PILOTED)):
            return found
        raise
    if any(_is_spent(point.model, law) for point in held.points):
        return _moving(request, [law]) or (law, held)
    return law, held


def _moving(request: Request, laws: Iterable[PI]) -> tuple[PI, Trajectory] | None:
    for law in laws:
        if found := along_trajectory(request.scenarios, law):
            bias = resting_input(request.scenarios[0], found.survey.points[0].model, law)
            return law.replace(u_bias=bias), found
    return None


def _is_spent(model: LinearModel, law: PI) -> bool:
    """Whether a mode at rest is beyond the loops, like the product of a batch that has ended."""
    seen = model.C[followed_by(law, model.y.size)]
    poles = (unreachable_pole(model.A, model.B), unreachable_pole(model.A.T, seen.T))
    return any(pole is not None and abs(pole - 1) < 1e-9 for pole in poles)


def _model(request: Request, law: PI, held: Survey | Trajectory) -> tuple[LinearModel, bool]:
    """The MPC's model, and whether it is at rest."""
    first, measured = request.scenarios[0], request.measured
    if isinstance(request.model, LinearModel):
        if measured is not None and len(measured):
            raise ValueError(
                "with a LinearModel as the model, give measured= to its linearize instead"
            )
        return request.model, True
    plant = first.plant if request.model is None else request.model
    require_type("model", plant, Plant, " or a LinearModel")
    if measured is None:
        plants = (plant, *(each.plant for each in request.scenarios))
        shared = set.intersection(*(set(named_parameters(each.params)) for each in plants))
        measured = [
            name for name in plant._disturbances or first.plant._disturbances if name in shared
        ]
    setpoint = first.setpoint[-1] if first.setpoint.ndim == 2 else first.setpoint
    if isinstance(held, Trajectory) and (frozen := frozen_model(plant, held, law, measured)):
        return frozen, False
    points = held.points if isinstance(held, Survey) else ()
    for hold in (point.hold for point in points if point.hold and plant is first.plant):
        if hold.scenario is first and not hold.scheduled and (hold.setpoint == setpoint).all():
            return linearize(plant, *hold.rest, first.sample_time, measured=measured), True
    return model_at(plant, first, setpoint, law, measured), True
