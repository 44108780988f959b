import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.compiler.formulas import OPERATIONS
from cstr_jax.control.nonlinear.plant_model import plant_model
from cstr_jax.design_file.stored_equations import start_of, stored_equations
from cstr_jax.export.equations_text import equations_c
from cstr_jax.host.arrays import as_jax
from tests.compiler.test_formulas import choices, elementary
from tests.export.tools import WARNINGS, require, run

MAIN = """
static void show(const real values[], int count)
{
    for (int i = 0; i < count; i++) printf("%.17g ", (double)values[i]);
}

int main(void)
{
    const real *t = point, *x = point + 1, *levels = x + NX;
    real values[NX * NX + NS], slopes[(NX + NS) * COLUMNS];
    plant_rate(*t, x, levels, values), show(values, NX);
    plant_signals(*t, x, levels, values), show(values, NS);
    plant_rate_slopes(*t, x, levels, values, slopes), show(values, NX), show(slopes, NX * COLUMNS);
    plant_signal_slopes(*t, x, levels, values, slopes);
    show(values, NS), show(slopes, NS * COLUMNS);
    plant_intensity(*t, x, levels, values), show(values, NX * NX);
    return 0;
}
"""


def with_every_operation():
    def drift(t, x, u, p):
        odd = jnp.where(t < 0, jnp.nan, jnp.minimum(x[0], jnp.inf)) + jnp.maximum(x[1], 1e-300)
        return jnp.stack([elementary(x).sum() * u[0], choices(x).sum() + p["d"] * t, odd])

    plant = cj.Plant(drift, lambda t, x, u, p: jnp.outer(x, u), params={"d": 0.5})
    model = plant_model(plant, 1.0, [0.7, -1.3, 0.4], np.ones(1), ["d"], 1)[0]
    assert {step.operation for step in stored_equations(model).rates.steps} >= set(OPERATIONS) - {
        "exp2"
    }
    return model


def column():
    plant = cj.plants.wood_berry(feed_noise=0.1)
    return plant_model(plant, 1.0, plant.x_nominal, np.zeros(2), ["feed"], 1)[0]


def by_jax(model, point):
    equations, states = as_jax(model.equations), model.x.size
    rate, signals, intensity = (
        lambda v, function=function: function(v[0], v[1 : 1 + states], v[1 + states :])
        for function in (equations.rate, equations.signals, equations.intensity)
    )
    columns = slice(1, 1 + states + model.input_taps)
    parts = [rate(point), signals(point), rate(point), jax.jacfwd(rate)(point)[:, columns]]
    parts += [signals(point), jax.jacfwd(signals)(point)[:, columns], intensity(point)]
    return jnp.concatenate([part.ravel() for part in parts])


@pytest.mark.parametrize(
    "make", [column, pytest.param(with_every_operation, marks=pytest.mark.slow)]
)
def test_the_c_gives_the_plants_values_and_slopes_without_a_warning(tmp_path, make, x64):
    require("gcc", "g++")
    model = make()
    point = start_of(model) + np.random.default_rng(0).uniform(0.01, 0.05, start_of(model).size)
    wanted = jax.jit(lambda point: by_jax(model, point))(point)
    for precision, tolerance in (("double", 1e-11), ("float", 2e-4)):
        (tmp_path / "plant.c").write_text(
            f"#include <math.h>\n#include <stdio.h>\ntypedef {precision} real;\n"
            f"enum {{ NX = {model.x.size}, NS = {model.y.size + model.z.size}, "
            f"COLUMNS = NX + {model.input_taps} }};\n"
            f"static const real point[] = {{{', '.join(f'(real){each}' for each in point)}}};\n"
            f"{equations_c(model, precision)}{MAIN}"
        )
        flags = [*WARNINGS, "-Wdouble-promotion", "-Wconversion", "-Wshadow", "plant.c"]
        run(tmp_path, "g++", "-x", "c++", "-fsyntax-only", *flags)
        run(tmp_path, "gcc", "-std=c99", *flags, "-lm", "-o", "plant")
        found = np.array(run(tmp_path, "./plant").split(), float)
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance / 100)
