"""Whether a scenario's runs can differ at all. If they cannot, one is enough."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from cstr_jax.compiler.jaxprs import bind, inlined, interpret, is_float, trace
from cstr_jax.compiler.programs import Program
from cstr_jax.control.fixed import law_of
from cstr_jax.control.protocol import Controller
from cstr_jax.host.machine import worker_devices
from cstr_jax.model.parameters import set_parameters
from cstr_jax.model.plant import diffusion_at
from cstr_jax.simulation.inputs import scheduled_parameters
from cstr_jax.simulation.scenario import Scenario
from cstr_jax.simulation.start import delay_line_of

# Operations that give NaN wherever the result depends on a NaN among their operands.
_PASS_NAN = {
    "abs", "add", "broadcast_in_dim", "concatenate", "copy", "exp", "integer_pow", "log", "max",
    "min", "neg", "pad", "reshape", "rev", "slice", "split", "sqrt", "square", "squeeze", "stack",
    "sub", "tanh", "transpose", "unstack",
}  # fmt: skip
_INDEXED = {"gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}


def is_random(scenario: Scenario, controller: Controller) -> bool:
    """False only if nothing is drawn, and the noise is zero whatever the state and the input."""
    plant = scenario.plant
    if scenario.draw_x0 or scenario.draw_params or plant.measurement_cov.any():
        return True
    if plant.diffusion is None:
        return False
    return bool(Program(_may_diffuse, scenario, law_of(controller))(worker_devices()[0]))


def _may_diffuse(scenario: Scenario, law: Controller) -> Array:
    """Evaluate the diffusion with NaN for all that changes, and with 0 * NaN = 0."""
    plant, doubts = scenario.plant, list[Array]()
    levels = {name: held.newer[0] for name, held in scheduled_parameters(scenario).items()}
    u = delay_line_of(scenario, law)[0].at_rest().newer
    unknown = jax.tree.map(lambda x: x + jnp.nan, (jnp.zeros(()), scenario.x0, u, levels))

    def spread(t: Array, x: Array, u: Array, levels: dict[str, Array]) -> Array:
        return diffusion_at(plant, t, x, u, set_parameters(plant.params, levels))

    def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name == "jit":
            return inlined(equation.params["jaxpr"], operands, apply)
        results = bind(equation, operands)
        if name in ("mul", "div") and results[0].dtype.kind == "f":
            zero = (operands[0] == 0) | ((operands[1] == 0) & (name == "mul"))
            return [jnp.where(zero, 0, results[0])]
        if name not in _PASS_NAN | _INDEXED:
            floats = (
                x for x, atom in zip(operands, equation.invars, strict=True) if is_float(atom)
            )
            doubts.extend(jnp.isnan(x).any() for x in floats)
        return results

    traced = trace(spread, *unknown)
    (values,) = interpret(traced.jaxpr, traced.operands, apply)
    return jnp.stack([(values != 0).any(), *doubts]).any()
