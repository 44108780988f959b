import control
import numpy as np
import pytest

import cstr_jax as cj


def test_margins_agree_with_python_control():
    model = cj.linearize(cj.plants.gain_lag_delay(2.0, 5.0, 1.5), 0, 0, 1)
    loop = (0.6 + 0.15 * control.tf([1, 0], [1, -1], 1)) * control.tf(model.to_control())
    response = control.frequency_response(loop, np.linspace(1e-3, 3.1, 400))
    gain, phase, distance, _, crossover, _ = control.stability_margins(response)
    margins = cj.stability_margins(model, cj.PI(0.6, 0.15, kaw=0.5))
    found = [margins.gain, margins.phase, margins.peak_sensitivity, margins.delay]
    wanted = [gain, phase, 1 / distance, np.radians(phase) / crossover]
    np.testing.assert_allclose(np.ravel(found), wanted, rtol=1e-3)
    assert not margins.thin and cj.stability_margins(model, cj.PI(1.3, 0.3)).thin


@pytest.mark.parametrize("margin", ["gain", "gain_reduction"])
def test_an_unstable_plants_loop_fails_just_beyond_its_gain_margins(margin):
    model = cj.LinearModel(1.1, 0.5, 1, 1.0)
    factor = getattr(cj.stability_margins(model, cj.PI(1.0, 0.1)), margin)[0]
    inside, outside = factor**0.99, factor**1.01
    cj.stability_margins(model, cj.PI(inside, 0.1 * inside))
    with pytest.raises(ValueError, match="does not stabilise"):
        cj.stability_margins(model, cj.PI(outside, 0.1 * outside))
