"""The second stage: where the plant operates, and its linear models there. No gain matters yet."""

from dataclasses import dataclass
from functools import cached_property

from cstr_jax.control.pid import PI
from cstr_jax.designing.first_pi.steering import steering
from cstr_jax.designing.request import Request
from cstr_jax.host.checks import require_type
from cstr_jax.model.linearization import LinearModel, linearize
from cstr_jax.model.parameters import named_parameters
from cstr_jax.model.plant import Plant, require_sample_time
from cstr_jax.tuning.operating_points import Survey, model_at, survey, with_draws
from cstr_jax.tuning.robustness import PeakSensitivity


@dataclass(frozen=True, eq=False)
class Operation:
    """The `survey` of the points at which `law` holds the plant, and the MPC's `model`.

    `law` is the given controller, or else one with the inputs' limits and bias, and no gains.
    """

    law: PI
    survey: Survey
    model: LinearModel

    @cached_property
    def sensitivity(self) -> PeakSensitivity:
        """It has the points' frequency responses. Raises if there is no point."""
        return PeakSensitivity(self.survey.points)


def find_operation(request: Request) -> Operation:
    if request.controller is None:
        law, held = steering(request.scenarios, request.pairing, request.input_limits)
    else:
        law, held = request.controller, survey(request.scenarios, request.controller)
    model = _model(request, law, held)
    for each in request.scenarios:
        require_sample_time("the model", model.sample_time, each.sample_time)
    return Operation(law, with_draws(held, law), model)


def _model(request: Request, law: PI, held: Survey) -> LinearModel:
    first, measured = request.scenarios[0], request.measured
    if isinstance(request.model, LinearModel):
        if measured is not None and len(measured):
            raise ValueError(
                "with a LinearModel as the model, give measured= to its linearize instead"
            )
        return request.model
    plant = first.plant if request.model is None else request.model
    require_type("model", plant, Plant, " or a LinearModel")
    if measured is None:
        plants = (plant, *(each.plant for each in request.scenarios))
        shared = set.intersection(*(set(named_parameters(each.params)) for each in plants))
        measured = [
            name for name in plant._disturbances or first.plant._disturbances if name in shared
        ]
    setpoint = first.setpoint[-1] if first.setpoint.ndim == 2 else first.setpoint
    for hold in (point.hold for point in held.points if point.hold and plant is first.plant):
        if hold.scenario is first and not hold.scheduled and (hold.setpoint == setpoint).all():
            return linearize(plant, *hold.rest, first.sample_time, measured=measured)
    return model_at(plant, first, setpoint, law, measured)
