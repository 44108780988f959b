"""A nonlinear MPC's numbers, laid out as the C sources read them."""

import math

import numpy as np

from cstr_jax.compiler.programs import run_briefly
from cstr_jax.control.nonlinear import planning
from cstr_jax.control.nonlinear.extended_filter import LEAST_NOISE, ExtendedFilter
from cstr_jax.control.nonlinear.nonlinear_mpc import NonlinearMPC
from cstr_jax.control.nonlinear.plant_model import PlantModel
from cstr_jax.control.nonlinear.prices import ROUNDING_DIGITS, prices_of
from cstr_jax.control.readings import spare_sensors
from cstr_jax.export.tables import Tables, add_prices, add_qp_sizes, each_of
from cstr_jax.model.signals import LOAD

# For each stage, how far into the substep it lies, and its weight.
_RUNGE_KUTTA = np.array([[0, 1 / 2, 1 / 2, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])
_ONE_STEP = np.array([[0.0], [1.0]])


def add_nonlinear(tables: Tables, mpc: NonlinearMPC, precision: str) -> None:
    tables.features |= {"MPC", "NONLINEAR", "CLOCK"}
    _add_plant(tables, mpc.model)
    _add_filter(tables, mpc)
    _add_planning(tables, mpc, precision)


def _add_plant(tables: Tables, model: PlantModel) -> None:
    taps, substeps, sources = model.taps, model.substeps or 1, model.u.size
    lead, weight = _ONE_STEP if model.substeps is None else _RUNGE_KUTTA
    tables.constants |= {"SUBSTEPS": substeps, "STAGES": lead.size}
    tables.constants |= {"TAPS": len(taps), "INPUT_TAPS": model.input_taps}
    tables.groups["The stages of a substep"] = {"stage_lead": lead, "stage_weight": weight}
    arrays = tables.groups["The taps. Ages are in samples, and a switch is in substeps"] = {
        "tap_source": np.array([tap.source for tap in taps]),
        "newer_age": np.array([tap.age for tap in taps]),
        "sensor_age": np.array(model.sensor_ages),
    }
    if fractions := any(tap.switch for tap in taps):
        tables.features.add("FRACTIONS")
        arrays["older_age"] = np.array([math.ceil(tap.delay) for tap in taps])
        arrays["tap_switch"] = np.array([tap.switch * substeps for tap in taps], float)
    if (measured := model.measured) is not None:
        tables.features.add("MEASURED")
        tables.sizes["ND"] = (measured.values.size, "measured disturbances")
        rest = np.asarray(measured.values, float)
        tables.groups["The measured disturbances as designed"] = {"measured_rest": rest}
        if LOAD in measured.names:
            tables.features.add("LOAD")
            tables.constants["LOAD_AT"] = sources + sum(
                measured.sizes[: measured.names.index(LOAD)]
            )
        sources += rest.size
    tables.sizes["SOURCES"] = (sources, "inputs and measured disturbances")
    tables.sizes["AGES"] = (model.ages, "samples for which they are remembered")
    tables.sizes["STATES"] = (model.x.size, "states of the plant")
    columns = model.x.size + model.input_taps * (1 + fractions)
    tables.sizes["COLUMNS"] = (columns, "those, and the past inputs that act within a sample")


def _add_filter(tables: Tables, mpc: NonlinearMPC) -> None:
    model, estimator = mpc.model, mpc.estimator
    first = run_briefly(ExtendedFilter.first, estimator, model)
    tables.sizes["NX"] = (first.mean.size, "estimated states, with disturbances")
    tables.constants["LEAST_NOISE"] = LEAST_NOISE
    arrays = {
        "first_mean": first.mean,
        "first_covariance": first.covariance,
        "measurement_cov": estimator.measurement_cov,
        "disturbance_cov": estimator.disturbance_cov,
    }
    if estimator.process_cov is None:
        tables.features.add("DIFFUSION")
    else:
        arrays["process_cov"] = estimator.process_cov
    if len(estimator.disturbance_cov) > model.u.size:
        tables.features.add("OFFSETS")
        arrays["sensor_offsets"] = estimator.offsets
    tables.groups["The filter. Covariances are per sample"] = {
        name: np.asarray(array, float) for name, array in arrays.items()
    } | {"is_spare": spare_sensors(mpc.controller, model.y.size)}


def _add_planning(tables: Tables, mpc: NonlinearMPC, precision: str) -> None:
    prices = run_briefly(prices_of, mpc)
    inputs = mpc.model.u.size
    hard = inputs * (1 + ("RATES" in tables.features))
    add_qp_sizes(tables, mpc, hard + mpc.model.z.size)
    last_digit = np.finfo(np.float32 if precision == "float" else np.float64).eps
    tables.constants |= {
        "MOST_STEPS": planning.MOST_STEPS,
        "MOST_HALVINGS": planning.MOST_HALVINGS,
        "SHORTER": planning.SHORTER,
        "SETTLED": planning.SETTLED,
        "FAR_OFF": planning.FAR,
        "LAST_DIGITS": ROUNDING_DIGITS * float(last_digit),
    }
    tables.groups["For each input. A departure is unscale w"] = {
        "reserve": each_of(mpc.reserve, inputs),
        "designed_scale": each_of(mpc.input_scale, inputs),
        "unscale": np.asarray(prices.unscale),
    }
    tables.groups["For each output: the change that a w of length 1 can make, and its prices"] = {
        "reach": np.sqrt(np.asarray(prices.reach)),
        "gentle": np.asarray(prices.gentle),
        "steep": np.asarray(prices.steep),
        "quadratic": np.asarray(prices.quadratic),
    }
    linear = np.concatenate([np.full(hard, np.inf), prices.linear])
    add_prices(tables, linear, np.concatenate([np.zeros(hard), prices.quadratic]))
