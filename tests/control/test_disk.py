import control
import numpy as np
import pytest

import cstr_jax as cj


def coupled_loops(seed, inputs):
    rng = np.random.default_rng(seed)
    poles, units = rng.uniform(0.5, 0.95, inputs), 10 ** rng.uniform(-1, 1, inputs)
    gain = np.eye(inputs) + 0.4 * rng.normal(size=(inputs, inputs))
    model = cj.LinearModel(np.diag(poles), (1 - poles)[:, None] * gain * units, np.eye(inputs), 1)
    return model, 0.8 / units, 0.2 / units


def is_stable(model, kp, ki, factors):
    B, identity = model.B * factors, np.eye(len(kp))
    closed = np.block([[model.A - B * (kp + ki), B], [-np.diag(ki), identity]])
    return np.abs(np.linalg.eigvals(closed)).max() < 1


@pytest.mark.parametrize(("seed", "inputs"), [(0, 2), (1, 2), (0, 3), (1, 3)])
def test_the_margin_for_all_inputs_is_the_smallest_disk_that_holds_an_unstable_change(seed, inputs):
    model, kp, ki = coupled_loops(seed, inputs)
    margins = cj.stability_margins(model, cj.PI(kp, ki))
    radius = np.tan(np.radians(margins.together_phase) / 2)
    assert margins.together_gain == pytest.approx((1 + radius) / (1 - radius))
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((3000, inputs)))

    def survives(size):
        return all(is_stable(model, kp, ki, (1 + size * t) / (1 - size * t)) for t in turns)

    assert survives(0.999 * radius)
    assert not survives(1.03 * radius)


def test_one_loop_has_no_such_margin_and_copies_of_it_have_its_disk_margin():
    one = cj.LinearModel(0.8, 0.2, 1, 1)
    assert cj.stability_margins(one, cj.PI(2, 1)).together_gain is None
    z = control.tf([1, 0], 1, 1)
    loop = 0.2 / (z - 0.8) * (2 + z / (z - 1))
    _, decibels, degrees = control.disk_margins(loop, np.linspace(1e-3, np.pi - 1e-9, 5000))
    both = cj.stability_margins(
        cj.LinearModel(*(k * np.eye(2) for k in (0.8, 0.2, 1)), 1), cj.PI(2, 1)
    )
    assert 20 * np.log10(both.together_gain) == pytest.approx(decibels, rel=1e-4)
    assert both.together_phase == pytest.approx(degrees, rel=1e-4)
