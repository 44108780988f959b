import json

import pytest

from cstr_jax.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("default::UserWarning")]


def test_the_full_study_reproduces_what_it_can_and_says_what_it_cannot(tmp_path):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    sweeps = [sweep for objective in results["sweeps"].values() for sweep in objective.values()]
    assert [sweep["simulated"] for sweep in sweeps] == [10**6] * 6
    assert results["sweeps"]["Φ1"]["kp"]["best"] == pytest.approx(-2.0455e-3, rel=0.05)
    assert results["sweeps"]["Φ1"]["ki"]["best"] == pytest.approx(-2.0909e-4, rel=0.15)
    share = results["from_operating_point"]["Φ2"]["out of range"]
    assert share["pi"]["mean"] == pytest.approx(0.0839, abs=0.0015)
    assert share["mpc"]["mean"] == pytest.approx(0.0027, abs=0.0004)
    tuned = results["beyond_the_paper"]["tuned_mpc"]
    assert tuned["cost"] <= 2250 and tuned["out_of_range"] <= 5e-4
    verdicts = {verdict["quantity"]: verdict["reproduced"] for verdict in results["verdicts"]}
    assert verdicts["A"] and verdicts["B"] and not verdicts["Φ2 kaw"]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("data:image/png") == 9 and "NOT reproduced" in report
