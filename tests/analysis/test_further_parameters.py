"""Analyses with further parameters, priors and a theory, on the toy densities."""

import json

import numpy as np
import pytest
from toy_analysis import DATA_MASS, toy_columns, with_b_scale_prior, write, write_analysis

import jaxme

B_JETS = {"name": "b jets", "jets": {"scale": 0.005, "flavour": "b"}}
SMEARED = {"name": "Smeared", "jets": {"smear": 0.04}}


def error_without_pull_width(findings):
    """Thirty experiments leave that uncertain by 5%. Three events in five have a muon."""
    widths = [each.pull_width[0] for each in findings.calibration.channels.values()]
    return findings.result.mt_error / np.average(widths, weights=[2, 3])


@pytest.mark.slow
def test_a_prior_on_the_b_scale_enters_the_error_as_its_variation_would(run, folder):
    """The toy cannot tell it from the mass, so 0.5% adds 0.87 GeV in quadrature."""
    runs = run([B_JETS]), run([B_JETS], **with_b_scale_prior(folder))
    before, after = map(error_without_pull_width, runs)
    assert after == pytest.approx(np.hypot(before, 0.005 * DATA_MASS), rel=0.03)
    plain, found = (each.result for each in runs)
    assert found.mt == pytest.approx(plain.mt, abs=0.15)
    assert found.fit.parameters["b_scale"]["error"] == pytest.approx(0.005, rel=0.02)
    assert found.systematics[0].up == pytest.approx(plain.systematics[0].up, rel=0.03)


@pytest.mark.release
def test_a_free_parameter_is_calibrated_and_has_its_own_budget(run, folder):
    (folder / "study.py").write_text('import jaxme\nmine = jaxme.Theory(parameters=["resolution"])')
    write(folder / "wide.parquet", toy_columns(6000, 1, resolution=1.2))
    data = toy_columns(3000, 5, DATA_MASS, resolution=1.1)
    write(folder / "wider.parquet", data, toy_columns(800, 6, process="background"))
    signal = [{"files": f"mc_{mt}.parquet", "mt": mt} for mt in (168, 172.5, 177)]
    signal.append({"files": "wide.parquet", "mt": 172.5, "parameters": {"resolution": 1.2}})
    given = {"theory": "study:mine", "data": "wider.parquet", "report": True, "output": "free"}
    for signals in (signal[:3], signal):
        found = run([SMEARED, B_JETS | {"profile": True}], signal=signals, **given)
        own = found.result.fit.parameters["resolution"]
        assert abs(own["value"] - 1.1) < 3 * np.hypot(own["error"], own["calibration_error"]) < 0.05
        assert found.result.fit.model_fit["p_value"] > 1e-3
        assert found.result.details["goodness_of_fit"]["p_value"] > 1e-3
        only_offset = any("only its offset" in text for text in found.result.warnings)
        assert only_offset == (len(signals) == 3)
    stored = json.loads((folder / "free" / "result.json").read_text())
    widened = np.sqrt(1 + 0.04**2 * np.mean(1 / np.square([0.13, 0.19]))) - 1
    assert stored["parameter_systematics"]["resolution"][0]["up"] == pytest.approx(widened, rel=0.2)
    assert stored["parameters"]["resolution"]["systematic_error"] > 0.8 * widened
    assert "study.py" in stored["provenance"]["sha256"]
    assert "<code>resolution</code>" in (folder / "free" / "report.html").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": ["f0"]}, "'f0' is not one of"),
        ({"priors": {"b_scale": [1, 0.01]}}, "no parameter 'b_scale'"),
        ({"parameters": "b_scale", "priors": {"b_scale": [1]}}, "a mean and a width"),
        ({"priors": {"kjes": [1, 0.01]}}, "kjes takes none"),
        ({"theory": "absent:theory"}, "no file absent"),
        ({"theory": "json:loads"}, "not a jaxme.Theory"),
        (
            {"signal": [{"files": "w.parquet", "mt": 170, "parameters": {"b_scale": 1.1}}]},
            "one that is free",
        ),
    ],
)
def test_mistakes(folder, changes, message):
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.analyse(write_analysis(folder, name="wrong.toml", **changes), folder / "never")
