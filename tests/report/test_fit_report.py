import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import cstr_jax as cj
from cstr_jax.identification.verdict import Doubt
from cstr_jax.report.fit_report import fit_files
from tests.identification.by_hand import fit_of, model_of

CURVE = ("input", [[0, 50, 100]], [[[0.5, 1, 2]]])
MODEL = model_of([[2, 1]], disturbances=1, curve=CURVE, lag=5, y_rest=10)


def test_the_plot_shows_the_disturbance_and_the_curve_but_no_fault_code_and_no_line_in_a_gap():
    fit = fit_of(MODEL)
    data, false = fit.recordings[0], np.zeros((240, 2), bool)
    false[30, 1] = True
    t, d = data.t + 5000 * (data.t >= 100), np.where(false[:, 1:], -9999, data.disturbances)
    fit = replace(
        fit,
        recordings=(cj.Recording(t, data.u, data.y, disturbances=d, disturbance_names="Wind"),),
        _estimation=replace(fit._estimation, false_inputs=(false,)),
    )
    output, _, valve, wind, curve = fit.plot(Figure().subplots(5))
    assert wind.get_ylabel() == "Wind"
    assert wind.get_ylim()[0] > -10
    for line in (output.lines[1], valve.lines[0]):
        assert np.flatnonzero(np.isnan(line.get_ydata())).tolist() == [100]
    np.testing.assert_allclose(curve.lines[1].get_xydata(), [[0, 10], [50, 85], [100, 235]])


@pytest.mark.slow
def test_the_reports_open_with_the_verdict_and_carry_the_disturbances_and_the_curve():
    fit = fit_of(MODEL, doubts=[Doubt("It <b>is short. Record more.")])
    assert repr(fit).startswith("The model is doubtful. It <b>is short.\n")
    files = fit_files("a", fit, ["a.csv"], fit.warnings)
    assert b'answer"><p>The model is doubtful. It &lt;b&gt;is short.</p>' in files["report.html"]
    results = json.loads(files["results.json"])
    assert (results["verdict"], results["disturbance_names"]) == ("doubtful", ["in1"])
    assert results["curve"]["knots"] == CURVE[1]
    assert results["curve"]["local_gain"] == [[[1, 2, 4]]]
