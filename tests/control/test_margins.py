import control
import numpy as np
import pytest

import cstr_jax as cj
from cstr_jax.control.feedback_form import law_matrices
from cstr_jax.control.frequency import input_sensitivity, model_response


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


def loop_at(model, pi, angles):
    """A single PI loop's transfer function, by a dense solve at each angle."""
    z = np.exp(1j * np.atleast_1d(angles))
    plant = model.C @ np.linalg.solve(z[:, None, None] * np.eye(len(model.A)) - model.A, model.B)
    return (pi.kp + pi.ki * model.sample_time * z / (z - 1)) * plant.ravel()


def radius(model, pi, factors):
    """The closed loop's largest pole, with each input multiplied by its (complex) factor."""
    inputs = model.B.shape[1]
    kp, ki = (np.diag(gain * np.ones(inputs)) for gain in (pi.kp, pi.ki * model.sample_time))
    B = model.B * factors
    closed = np.block([[model.A - B @ (kp + ki) @ model.C, B], [-ki @ model.C, np.eye(inputs)]])
    # Taking I out first keeps the digits of poles near 1.
    return np.abs(1 + np.linalg.eigvals(closed - np.eye(len(closed)))).max()


def sampled(system, sample_time, delay=0):
    plant = control.c2d(control.ss(system), sample_time)
    if delay:
        plant = plant * control.ss(
            np.eye(delay, k=-1), np.eye(delay, 1), np.eye(delay)[-1], 0, True
        )
    return cj.LinearModel(plant.A, plant.B, plant.C, sample_time)


def awkward_loop(kind, seed):
    random, s = np.random.default_rng(seed), control.tf("s")
    size = random.uniform(0.3, 1)
    if kind in ("resonance", "dipole"):
        speed, damping = random.uniform(5, 40), 10 ** random.uniform(-6, -3)
        poles = s**2 + 2 * damping * speed * s + speed**2
        if kind == "dipole":
            mode = (poles + speed**2 * damping * random.uniform(-50, 50)) / poles
            return sampled(mode / (s + 1), 0.01, 3), cj.PI(0.05 * size, 0.05)
        gain = size * damping * speed
        return sampled(speed**2 / poles / (s + 1), 0.01), cj.PI(gain, gain)
    if kind == "dead time":
        delay = random.integers(30, 60)
        return sampled(1 / (9 * s + 1), 1, delay), cj.PI(0.4 * size, 0.5 * size / delay)
    if kind == "slow":
        lag = 10 ** random.uniform(4, 7)
        return sampled(1 / (lag * s + 1) ** 2, 1), cj.PI(size, size / lag)
    if kind == "fast sampled":
        return sampled(1 / (s + 1) ** 4, 10 ** random.uniform(-6, -3)), cj.PI(size, 0.3 * size)
    if kind == "integrating":
        return sampled(1 / (s * (s + 1)), 0.1, 4), cj.PI(0.5 * size, 0.03 * size)
    A, B, C = (random.normal(size=shape) for shape in ((12, 12), (12, 2), (2, 12)))
    A *= 0.99 / np.abs(np.linalg.eigvals(A)).max()
    B = B @ np.linalg.inv(C @ np.linalg.solve(np.eye(12) - A, B))
    return cj.LinearModel(A, B, C, 1.0), cj.PI(np.full(2, 1e-4 * size), np.full(2, 2e-4))


KINDS = ["resonance", "dipole", "dead time", "slow", "fast sampled", "integrating", "two loops"]


def assert_margins_are_where_stability_ends(kind, seed):
    model, pi = awkward_loop(kind, seed)
    margins = cj.stability_margins(model, pi)
    for i, chosen in enumerate(np.eye(model.B.shape[1]) == 1):

        def stable(factor, chosen=chosen):
            return radius(model, pi, np.where(chosen, factor, 1)) < 1

        gain, least, phase = margins.gain[i], margins.gain_reduction[i], margins.phase[i]
        assert all(map(stable, np.geomspace(max(1.001 * least, 0.01), 0.999 * gain, 8)))
        assert not stable(1.001 * gain)
        assert least == 0 or not stable(0.999 * least)
        turn = 1j * np.radians(phase)
        assert all(map(stable, np.exp(turn * np.linspace(0, 0.999, 5))))
        assert not stable(np.exp(1.001 * turn))


@pytest.mark.parametrize("kind", KINDS)
def test_stability_ends_at_the_stated_margins(kind):
    for seed in range(3):
        assert_margins_are_where_stability_ends(kind, seed)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_stability_ends_at_the_stated_margins_of_many_loops(kind):
    for seed in range(3, 15):
        assert_margins_are_where_stability_ends(kind, seed)


@pytest.mark.parametrize("seed", range(4))
def test_the_peak_at_a_narrow_resonance_is_that_of_a_fine_search(seed):
    model, pi = awkward_loop("resonance", seed)
    poles = np.linalg.eigvals(model.A)
    pole = poles[poles.imag.argmax()]
    angles = np.angle(pole) + (1 - abs(pole)) * np.linspace(-10, 10, 20_001)
    peak = np.abs(1 / (1 + loop_at(model, pi, angles))).max()
    assert cj.stability_margins(model, pi).peak_sensitivity[0] == pytest.approx(peak, rel=1e-5)


def test_the_loop_survives_its_delay_margin_and_no_more():
    plant, pi = 1 / (9 * control.tf("s") + 1), cj.PI(0.5, 0.02)
    spare = int(cj.stability_margins(sampled(plant, 1, 40), pi).delay[0])
    inside, outside = (radius(sampled(plant, 1, 40 + spare + extra), pi, 1) for extra in (0, 1))
    assert inside < 1 < outside


@pytest.mark.parametrize("law", [cj.PI([0.1, 0.2], [0.01, 0.02]), cj.PI([0.1, 0.2])])
def test_sensitivities_from_the_two_responses_are_python_controls(law):
    model, angles = awkward_loop("two loops", 0)[0], np.linspace(0.01, 3, 30)
    found = input_sensitivity(
        model_response(model)(angles), law_matrices(model, law).response(angles)
    ).T
    for z, row in zip(np.exp(1j * angles), found, strict=True):
        loop = np.diag(law.kp + law.ki * z / (z - 1)) @ model.to_control()(z)
        np.testing.assert_allclose(row, abs(np.diag(np.linalg.inv(np.eye(2) + loop))), rtol=1e-9)
