import io

import numpy as np
import pytest
from matplotlib import pyplot

import cstr_jax as cj
from cstr_jax.paper import setup
from tests.support import COST, PI, lag, paper_pi


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), dpi=30)
    pyplot.close("all")


def test_a_run_is_drawn_in_display_units_on_the_given_axes():
    run, (_, axes) = cj.simulate(setup.scenario(), paper_pi("Φ1"), 0), pyplot.subplots(2)
    top, bottom = run.plot(axes)
    assert top is axes[0] and top.get_ylabel() == "Temperature [°C]"
    np.testing.assert_allclose(top.lines[-1].get_ydata(), run.z[:, 0] - 273.15, atol=1e-4)
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), 60_000 * run.u[:, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="needs 2 axes, got 1"):
        run.plot(top)


def test_a_sweep_is_drawn_in_order_whatever_the_order_of_its_grid():
    swept = cj.tune_grid(lag(), PI, COST, 0, {"kp": [3, 0.3, 1]}, 64)
    x, y = swept.plot().lines[0].get_data()
    np.testing.assert_array_equal([x, y], [[0.3, 1, 3], swept.costs[[1, 2, 0]]])
    surface = cj.tune_grid(lag(), PI, COST, 0, {"kp": [0.3, 1, 3], "ki": [0, 0.3, 2]}, 64).plot()
    assert (surface.get_xlabel(), surface.get_ylabel()) == ("kp", "ki")
