import json

import error_estimates
import gaussians
import pytest
import torus


def run(study, folder):
    study.main(["--quick", "--output", str(folder)])
    assert (folder / f"{study.__name__}.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / f"{study.__name__}.json").read_text())


def test_sobol_converges_faster_on_the_torus(tmp_path):
    numbers = run(torus, tmp_path)
    assert numbers["mersenne"]["slope"] == pytest.approx(-0.5, abs=0.2)
    assert numbers["sobol_scrambled"]["slope"] < -0.7
    assert numbers["sobol"]["error"][str(2**18)] < numbers["mersenne"]["error"][str(2**18)] / 5


def test_epsilon_k_follows_the_true_error_and_the_standard_estimate_does_not(tmp_path):
    numbers = run(error_estimates, tmp_path)
    assert 0.5 < numbers["median_epsilon_k_over_true"] < 3 < numbers["median_standard_over_true"]


def test_gaussians(tmp_path):
    results = run(gaussians, tmp_path)["results"]
    sobol, twister = results["Sobol, scrambled"]["10"], results["Mersenne Twister"]["10"]
    assert sobol["median_error"] < twister["median_error"]
    assert sobol["coverage"] == pytest.approx(0.61, abs=3 * (0.61 * 0.39 / 40) ** 0.5)
