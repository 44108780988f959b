import control
import numpy as np
import pytest

import cstr_jax as cj


def test_the_kalman_gain_is_python_controls():
    plant = cj.plants.quadruple_tank()
    model = cj.linearize(plant, plant.x_nominal, plant.u_nominal, 3)
    covariances = {"process_cov": 1e-3, "measurement_cov": [1e-2, 2e-2], "disturbance_cov": 1e-4}
    gain = cj.matched_mpc(model, cj.PI(3, 0.1), **covariances).estimator.gain
    A = np.block([[model.A, model.B], [np.zeros((2, 4)), np.eye(2)]])
    process, C = np.diag([1e-3] * 4 + [1e-4] * 2), np.pad(model.C, ((0, 0), (0, 2)))
    predictor_gain = control.dlqe(A, np.eye(6), C, process, np.diag([1e-2, 2e-2]))[0]
    np.testing.assert_allclose(A @ gain, predictor_gain, atol=1e-10)


def test_an_undetectable_model_is_refused_with_the_remedy():
    model = cj.LinearModel(np.diag([0.5, 1.1]), [1, 1], [1, 0], 1.0)
    with pytest.raises(ValueError, match="not detectable: its pole at 1.1.*Add a measurement"):
        cj.matched_mpc(model, cj.PI(0.1))
