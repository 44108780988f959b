"""Every field of a saved design. A file is `{"format": version, "design": node}`.

The names in quotes are the stored ones, and never change. If an attribute is renamed, give
`Field(kind, attribute="new_name")`. To add a field, add one entry such as
`"name": Field(kind, since=2, default=value)`; the format's number follows from it.
"""

from types import SimpleNamespace

from cstr_jax.compiler.formulas import Formulas
from cstr_jax.control.estimator import Estimator
from cstr_jax.control.margins import Margins
from cstr_jax.control.mpc import MPC
from cstr_jax.control.nonlinear.extended_filter import ExtendedFilter
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.plant_model import PlantModel, Tap
from cstr_jax.control.pid import PI, PID
from cstr_jax.design_file import consistency
from cstr_jax.design_file.containers import ByName, Either, Field, Maybe, Part, Several, Widened
from cstr_jax.design_file.stored_equations import StoredEquations, stored_equations
from cstr_jax.design_file.values import (
    Array,
    Count,
    Flag,
    Kind,
    Number,
    NumberOrArray,
    Operation,
    Text,
    Word,
)
from cstr_jax.evidence.comparison import Comparison, Paired, WorstExcess
from cstr_jax.evidence.performance import Performance, Spread
from cstr_jax.evidence.sensitivity import Sensitivity
from cstr_jax.host.limits import MOST_HORIZON, MOST_ITERATIONS, MOST_RUNS, MOST_SUBSTEPS
from cstr_jax.model.fit_findings import VERDICTS
from cstr_jax.model.linearization import LinearModel
from cstr_jax.model.measured import Measured, MeasuredNames
from cstr_jax.model.signals import Labels, Signal
from cstr_jax.simulation.monte_carlo import Bands
from cstr_jax.simulation.statistics import Estimate
from cstr_jax.tuning.gradient import GradientResult, TuningStep
from cstr_jax.tuning.grid import GridResult
from cstr_jax.tuning.objectives import TimeOutOfRange

_UNBOUNDED = Number(infinite=True)
_NAN_IF_RUNS_FAILED = Number(infinite=True, nan=True)
_INPUT_LIMIT = Array("", "nu", of=_UNBOUNDED)
_OUTPUT_LIMIT = Array("", "nz", of=_UNBOUNDED)
_SCHEDULED_LIMIT = Widened(_OUTPUT_LIMIT, Array("", "nz", "* nz", of=_UNBOUNDED), since=4)
# Here a single output's schedule may also be a vector.
_COUNTED_LIMIT = Widened(_OUTPUT_LIMIT, Array("", "*", "* nz", of=_UNBOUNDED), since=4)
_GAIN = Array("", "nu", "nu ny")
_MARGIN = Array("nu", of=_UNBOUNDED)

_PI_FIELDS: dict[str, Kind | Field] = {
    "u_bias": Array("", "nu"),
    "u_min": _INPUT_LIMIT,
    "u_max": _INPUT_LIMIT,
    "rate_min": Maybe(_INPUT_LIMIT),
    "rate_max": Maybe(_INPUT_LIMIT),
    "kp": _GAIN,
    "ki": _GAIN,
    "kaw": Array("", "nu"),
    "pairing": Field(Maybe(Several(Count(), least=1)), since=2),
    "u_safe": Field(Maybe(Array("", "nu")), since=3),
    "safe_after": Field(Maybe(Array("")), since=3),
}
_LAW = Either(
    Part("PI", PI, _PI_FIELDS),
    # There is a filter for each measurement, or with a pairing for each input.
    Part("PID", PID, _PI_FIELDS | {"kd": _GAIN, "filter_time": Array("", "*")}),
)

_NAMES_FIELDS: dict[str, Kind | Field] = {
    "names": Several(Text(), least=1),
    "sizes": Several(Count(1), least=1),
    "values": Array("nd"),
}
_MEASURED = Part("Measured", Measured, _NAMES_FIELDS | {
    "B": Array("nx ages nd"),
    "C": Array("ny ages nd"),
    "Cz": Array("nz ages nd"),
})  # fmt: skip

_MODEL = Part("LinearModel", LinearModel, {
    "A": Array("nx nx"),
    "B": Array("nx nu"),
    "C": Array("ny nx"),
    "sample_time": Array(""),
    "Cz": Array("nz nx"),
    "x": Array("nx"),
    "u": Array("nu"),
    "y": Array("ny"),
    "z": Array("nz"),
    "offset": Array("nx"),
    "process_cov": Array("nx nx"),
    "measurement_cov": Array("ny ny"),
    "measured": Field(Maybe(_MEASURED), since=2),
})  # fmt: skip

_ESTIMATOR = Part("Estimator", Estimator, {
    "A": Array("ne ne"),
    "B": Array("ne nu"),
    "C": Array("ny ne"),
    "Cz": Array("nz ne"),
    "offset": Array("ne"),
    "gain": Array("ne ny"),
    "at_rest": Array("ne ne+ny"),
    "process_cov": Maybe(Array("ne ne")),
    "measurement_cov": Maybe(Array("ny ny")),
}, consistency.check_estimator)  # fmt: skip

_MPC_FIELDS: dict[str, Kind | Field] = {
    "model": _MODEL,
    "controller": _LAW,
    "estimator": _ESTIMATOR,
    "Gamma": Array("nu nu"),
    "z_min": Maybe(_SCHEDULED_LIMIT),
    "z_max": Maybe(_SCHEDULED_LIMIT),
    "slack_quadratic": Maybe(Array("", "nz")),
    "slack_linear": Maybe(Array("", "nz")),
    "horizon": Count(1, MOST_HORIZON),
    "solver": Text(),
    "max_iterations": Maybe(Count(0, MOST_ITERATIONS)),
    "own_gamma": Flag(),
    "saturation": Field(Text(), since=3, default="anticipate"),
    "preview": Field(Several(Text()), since=4, default=()),
    "back_off": Field(Maybe(Array("", "nz")), since=4),
}
_MPC = Part("MPC", MPC, _MPC_FIELDS, consistency.check_mpc)

_FORMULAS = Part("Formulas", Formulas, {
    "inputs": Count(),
    "constants": Several(_UNBOUNDED),
    "steps": Several(Operation()),
    "results": Several(Count()),
})  # fmt: skip

_EQUATIONS = Part("Equations", StoredEquations, {
    "rates": _FORMULAS,
    "readings": _FORMULAS,
    "intensities": _FORMULAS,
})  # fmt: skip


def _as_data(model: PlantModel) -> PlantModel:
    return model.replace(equations=stored_equations(model))


_PLANT_MODEL = Part("PlantModel", PlantModel, {
    "equations": _EQUATIONS,
    "sample_time": Array(""),
    "x": Array("nx"),
    "u": Array("nu"),
    "y": Array("ny"),
    "z": Array("nz"),
    "measured": Maybe(Part("MeasuredNames", MeasuredNames, _NAMES_FIELDS)),
    "taps": Several(Part("Tap", Tap, {"source": Count(), "delay": Number()}), least=1),
    "substeps": Maybe(Count(1, MOST_SUBSTEPS)),
}, consistency.check_plant_model, prepare=_as_data)  # fmt: skip

_FILTER = Part("ExtendedFilter", ExtendedFilter, {
    "process_cov": Maybe(Array("nx nx")),
    "measurement_cov": Array("ny"),
    "disturbance_cov": Array("disturbances disturbances"),
    "offsets": Array("ny+nz disturbances"),
}, consistency.check_filter)  # fmt: skip

_NONLINEAR_MPC = Part("NonlinearMPC", NonlinearMPC, _MPC_FIELDS | {
    "model": _PLANT_MODEL,
    "estimator": _FILTER,
    "reserve": Array("", "nu"),
    "input_size": Array("nu"),
    "response": Array("horizon nz nu"),
}, consistency.check_nonlinear_mpc)  # fmt: skip

_GRID_RESULT = Part("GridResult", GridResult, {
    "controller": _LAW,
    "parameters": ByName(NumberOrArray()),
    "cost": _UNBOUNDED,
    "stderr": _UNBOUNDED,
    "grid": ByName(Array()),
    "costs": Array(of=_UNBOUNDED),
    "stderrs": Array(of=_UNBOUNDED),
    "failed": Array(of=Count()),
    "runs": Array(of=Count()),
    "out_of_range": Maybe(Array(of=_UNBOUNDED)),
    "at_edge": Several(Text()),
    "simulated": Count(),
    "seconds": Number(),
    "peak_sensitivity": Field(Maybe(_UNBOUNDED), since=2),
}, consistency.check_grid)  # fmt: skip

_TUNING_STEP = Part("TuningStep", TuningStep, {
    "parameters": ByName(NumberOrArray()),
    "cost": _UNBOUNDED,
    "simulated": Count(),
    "seconds": Number(),
})  # fmt: skip

_GRADIENT_RESULT = Part("GradientResult", GradientResult, {
    "controller": _LAW,
    "parameters": ByName(NumberOrArray()),
    "cost": _UNBOUNDED,
    "stderr": _UNBOUNDED,
    "failed": Count(),
    "out_of_range": Maybe(_UNBOUNDED),
    "out_of_range_interval": Maybe(Several(_UNBOUNDED, exactly=2)),
    "converged": Flag(),
    "no_effect": Several(Text()),
    "simulated": Count(),
    "history": Several(_TUNING_STEP, least=1),
    "peak_sensitivity": Field(Maybe(_UNBOUNDED), since=2),
}, consistency.check_history)  # fmt: skip

_MARGINS = Part("Margins", Margins, {
    "gain": _MARGIN,
    "gain_reduction": _MARGIN,
    "phase": _MARGIN,
    "delay": _MARGIN,
    "peak_sensitivity": _MARGIN,
    "at": Field(Text(), since=2, default=""),
    "together_gain": Field(Maybe(_UNBOUNDED), since=2),
    "together_phase": Field(Maybe(_UNBOUNDED), since=2),
})  # fmt: skip

_SENSITIVITY = Part("Sensitivity", Sensitivity, {
    "frequency": Array("frequencies"),
    "tuned": Array("frequencies nu"),
    "start": Maybe(Array("frequencies nu")),
    "bound": Maybe(Number()),
})  # fmt: skip

_ESTIMATE = Part("Estimate", Estimate, {
    "mean": _NAN_IF_RUNS_FAILED,
    "stderr": _UNBOUNDED,
    "upper_bound": Field(Maybe(Number()), since=2),
})  # fmt: skip

_PAIRED = Part("Paired", Paired, {
    "pi": _ESTIMATE,
    "mpc": _ESTIMATE,
    "difference": _ESTIMATE,
    "start": Field(Maybe(_ESTIMATE), since=2),
    "baseline": Field(Maybe(_ESTIMATE), since=5),
}, consistency.check_paired)  # fmt: skip

_SIGNALS = Several(Part("Signal", Signal, {
    "name": Text(),
    "unit": Text(),
    "scale": Number(),
    "offset": Number(),
}))  # fmt: skip

_LABELS = Part("Labels", Labels, {
    "u": _SIGNALS,
    "y": _SIGNALS,
    "z": _SIGNALS,
    "time_unit": Maybe(Text()),
    "z_is_y": Flag(),
})  # fmt: skip

# A scenario has its own length, and its plant need not have the outputs of the MPC's model.
_BANDS = Part("Bands", Bands, {
    "t": Array("samples"),
    "z": Array("3 samples outputs", of=_NAN_IF_RUNS_FAILED),
    "u": Array("3 samples nu", of=_NAN_IF_RUNS_FAILED),
    "setpoint": Array("samples ny"),
    "labels": _LABELS,
}, own_sizes=("samples", "outputs"))  # fmt: skip

_EXCESS = Array("excesses", of=_UNBOUNDED)
_WORST_EXCESS = Part("WorstExcess", WorstExcess, {
    "pi": _EXCESS,
    "mpc": _EXCESS,
    "start": Maybe(_EXCESS),
    "baseline": Field(Maybe(_EXCESS), since=5),
})  # fmt: skip


def _spread(size: str) -> Part[Spread]:
    entries = Array(size, of=_NAN_IF_RUNS_FAILED)
    return Part("Spread", Spread, {"low": entries, "median": entries, "high": entries})


_PERFORMANCE = Part("Performance", Performance, {
    "overshoot": _spread("ny"),
    "settling_time": _spread("ny"),
    "load_deviation": _spread("ny"),
    "mean_error": _spread("ny"),
    "excess": _spread("excesses"),
    "travel": _spread("nu"),
    "failed": Count(),
})  # fmt: skip

_COMPARISON = Part("Comparison", Comparison, {
    "runs": Count(1, MOST_RUNS),
    "cost": _PAIRED,
    "out_of_range": Maybe(_PAIRED),
    "failed": Several(Count(), exactly=2),
    "bands": Several(Several(_BANDS, exactly=2), least=1),
    "start_bands": Field(Several(_BANDS), since=2, default=()),
    "worst_excess": Field(Maybe(_WORST_EXCESS), since=3),
    "baseline_bands": Field(Several(_BANDS), since=5, default=()),
    "performance": Field(Maybe(ByName(_PERFORMANCE)), since=5),
    "departures": Field(Several(Array("*")), since=5, default=()),
}, consistency.check_comparison)  # fmt: skip

_LIMITS = Part("TimeOutOfRange", TimeOutOfRange, {"z_min": _COUNTED_LIMIT, "z_max": _COUNTED_LIMIT})

# It gives the arguments of `Design`, whose module comes above this one.
DESIGN = Part("Design", SimpleNamespace, {
    "pi": _LAW,
    "mpc": Widened(_MPC, Either(_MPC, _NONLINEAR_MPC), since=4),
    "start": _LAW,
    "tuning": Maybe(Either(_GRID_RESULT, _GRADIENT_RESULT)),
    "margins": _MARGINS,
    "comparison": _COMPARISON,
    "limits": Maybe(_LIMITS),
    "choices": Field(Several(Text()), since=2, default=()),
    "diagnosis": Field(Several(Text()), since=2, default=()),
    "sensitivity": Field(Maybe(_SENSITIVITY), since=2),
    "model_verdict": Field(Maybe(Word(VERDICTS)), since=3),
    "model_warnings": Field(Several(Text()), since=3, default=()),
    "baseline": Field(Maybe(_LAW), since=5),
    "baseline_margins": Field(Maybe(_MARGINS), since=5),
    "at_most": Field(Maybe(Number()), since=5),
    "advice": Field(Several(Text()), since=5, default=()),
    "warnings": Field(Several(Text()), since=5, default=()),
}, consistency.check_design)  # fmt: skip

FORMAT = DESIGN.since
