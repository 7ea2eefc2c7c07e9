"""fsr and jet_mass_scale in the densities, against events that are changed outright."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import DEMO

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import structured
from jaxme.detector.raw import with_jets_times
from jaxme.detector.showers import fsr, masses
from jaxme.processes import jet_response
from jaxme.processes.learning.fsr import fit_fsr
from jaxme.processes.learning.labels import true_readings
from jaxme.processes.weigh import weigh
from jaxme.settings.parameters import SHOWER_PARAMETERS, in_valley, variations

PRESET = "tevatron-v2"


@cache
def demo(count=96):
    return jaxme.read_events(DEMO.with_name("demo-v2.parquet"), PRESET, max_events=count)[0]


def names(config, **options):
    return tuple(each.name for each in load_theory(config, **options).parameters)


def test_the_showered_presets_have_them_unless_told():
    for preset in ("tevatron-v2", "lhc-v2", "tevatron-dilepton-v2"):
        assert names(preset) == SHOWER_PARAMETERS
    assert names("tevatron") == ()
    assert names(PRESET, parameters=["b_scale"]) == ("b_scale", *SHOWER_PARAMETERS)
    off = jaxme.load_config(PRESET, integration={"shower_parameters": False})
    assert names(off) == () and names(off, parameters=["fsr"]) == ("fsr",)
    assert names(jaxme.load_config(PRESET, detector={"showers": {"fsr": []}})) == (
        "jet_mass_scale",
    )
    for name in SHOWER_PARAMETERS:
        with pytest.raises(jaxme.InputError, match=f"{name} needs a -v2 preset"):
            names("tevatron", parameters=[name])


def test_all_rows_need_only_the_integrals_of_the_mass_scale():
    theory = load_theory(PRESET)
    scales = [fsr.mass_scale(theory.config, row, np) for row in variations(theory.parameters)]
    assert sorted(set(np.round(scales, 6))) == pytest.approx(theory.parameters[1].values, abs=1e-6)


@pytest.mark.parametrize("scale", [0.8, 1.3])
def test_a_mass_density_stays_normalised_and_its_median_scales(scale):
    variable = np.linspace(-3.5, 1, 9000)
    events = demo()[np.zeros(len(variable), int)]
    mass = events.jet_pt * (np.exp(variable) - 0.03)[:, None]
    showers = jaxme.load_config(PRESET).detector.showers
    medians = []
    for each in (1.0, scale):
        density = masses.generic_density(replace(events, jet_mass=mass), showers, 4, each)[:, 0]
        below = np.cumsum(density) * np.diff(variable)[0]
        assert below[-1] == pytest.approx(1, abs=1e-3)
        medians.append(np.interp(0.5, below, mass[:, 0]))
    assert medians[1] / medians[0] == pytest.approx(scale, rel=1e-3)


@pytest.fixture(scope="module")
def weights():
    return jaxme.compute_weights(demo(), PRESET)


def assert_same_on_average(found, expected, scatter):
    miss = found - expected
    assert np.median(np.abs(miss)) < scatter < np.median(np.abs(expected)) / 3
    assert abs(miss.mean()) < 3.5 * miss.std() / np.sqrt(len(miss)) + 1e-4


@pytest.mark.slow
def test_a_ratio_is_that_of_the_event_with_lighter_jets(weights):
    events, rows = demo(), variations(weights.parameters)
    scale = weights.parameters[1].values[3]
    lighter = jaxme.compute_weights(replace(events, jet_mass=events.jet_mass / scale), PRESET)
    ratio = events.jet_mass / events.jet_pt
    jacobian = np.nansum(np.log((ratio + 0.03) / (ratio + 0.03 * scale)), axis=1)
    row = rows.index({"jet_mass_scale": scale})

    found = weights.further["signal_variations"][:, row, 4, 4]
    expected = (lighter.log_signal - weights.log_signal)[:, 12, 8] + jacobian
    assert_same_on_average(found, expected, 0.15)
    found = weights.further["background_variations"][:, row, 4]
    expected = (lighter.log_background - weights.log_background)[:, 8] + jacobian
    assert_same_on_average(found, expected, 0.05)

    # The two parameters together: fsr reads the masses with their scale undone.
    radiation = {"fsr": weights.parameters[0].values[3]}
    places = (rows.index(in_valley(weights.parameters, r | radiation)) for r in (rows[row], {}))
    both, alone = (
        each.further["signal_variations"][:, place]
        for each, place in zip((weights, lighter), places, strict=True)
    )
    found = (both - weights.further["signal_variations"][:, row])[:, 4, 4]
    assert_same_on_average(found, alone[:, 4, 4], 0.04)


@pytest.mark.slow
def test_the_shipped_calibration_serves_with_and_without_them():
    """Other masses give other points, and so a noise of a fifth of the error on the difference."""
    events, held = demo(500), {"fsr": 0, "jet_mass_scale": 1}
    both = [
        jaxme.compute_weights(replace(events, jet_mass=s * events.jet_mass), PRESET)
        for s in (1, 1.1)
    ]
    free, moved = (jaxme.fit(each, calibration=PRESET) for each in both)
    assert free.calibrated and all(free.parameters[name]["error"] for name in SHOWER_PARAMETERS)
    assert abs(moved.mt - free.mt) < 4 * 0.2 * free.mt_error
    before, after = (jaxme.fit(each, fixed=held) for each in both)
    assert after.mt - before.mt < -3
    without = jaxme.measure(demo(), PRESET, calibration=PRESET, fixed=held)
    assert without.calibrated and without.parameters["fsr"] == {"value": 0, "error": 0}


@pytest.mark.release
def test_the_response_to_a_jet_follows_them():
    theory = load_theory(
        jaxme.load_config(PRESET, grid={"mt": [168, 177, 3], "kjes": [0.955, 1.045, 0.03]})
    )
    events = demo(400)
    x = 0.03 * events.jet_btag
    response = jet_response.stored("signal", weigh(theory, events, with_response=True))
    steps = (jet_response.Exponents(sign * x, 0 * x) for sign in (1, -1))
    u = jet_response.smearing(events, theory.config)
    up, down = (jet_response.log_change(response, each, u).sum(axis=0) for each in steps)
    found = (up - down).reshape(len(events), 3, 4, 4)[:, 2].mean(axis=(1, 2))

    low, high = theory.parameters[1].values[1::2]
    rows = [variations(theory.parameters).index({"jet_mass_scale": each}) for each in (low, high)]
    up, down = (weigh(theory, with_jets_times(events, np.exp(s * x))) for s in (1, -1))
    change = (up["signal_variations"] - down["signal_variations"])[:, rows].mean(axis=(2, 3))
    expected = (change[:, 1] - change[:, 0]) / np.sqrt(2)
    miss = found - expected
    assert abs(miss.mean()) < 3.5 * miss.std() / 20 < abs(expected.mean()) / 2


@pytest.mark.release
@pytest.mark.parametrize("preset", [PRESET, "tevatron-dilepton-v2"])
def test_generated_values_are_fitted(preset):
    truth = {"fsr": 4.0, "jet_mass_scale": 0.92}
    events = jaxme.generate(3000, preset, parameters=truth, seed=3)
    result = jaxme.measure(events, preset, fixed_kjes=1.0)
    assert abs(result.mt - 172.5) < 3 * result.mt_error
    for name, value in truth.items():
        found = result.parameters[name]
        assert abs(found["value"] - value) < 3 * found["error"]
    assert result.parameters["fsr"]["error"] < truth["fsr"] / 2


@pytest.mark.slow
def test_the_dependence_is_learned_from_weights():
    theory, events = load_theory(PRESET), jaxme.generate(6000, PRESET, seed=4)
    reaction, rng = theory.processes[0].reaction, np.random.default_rng(0)
    reading, _ = true_readings(reaction, theory.model, events)
    showers, nearer = theory.config.detector.showers, 0.08 * reading.near_count
    densities = [masses.generic_density(events, showers, 4, each) for each in (1.02, 1 / 1.02)]
    heavier = np.log(densities[0] / densities[1]).sum(axis=1) / 2
    noise = rng.normal(0, 0.1, (2, len(events)))

    def learned(**columns):
        varied = structured({f"weight_fsr_{side}": each for side, each in columns.items()})
        return fit_fsr(replace(events, varied_weights=varied), reaction, theory.model)

    up, down = np.exp([nearer, -nearer] + noise)
    for columns in ({"up": up, "down": down}, {"up": 7 * up}):
        config, warnings = learned(**columns)
        found = fsr.slope(config, reading, 172.5, np)
        assert warnings == [] and np.polyfit(nearer, found, 1)[0] == pytest.approx(1, abs=0.15)
    up, down = np.exp([heavier, -heavier] + noise)
    config, _ = learned(up=up, down=down)
    assert fsr.mass_scale(config, {"fsr": 1.0}, np) == pytest.approx(1.02, abs=0.004)
    swapped, (warning,) = learned(up=down, down=up)
    assert swapped == learned(up=up, down=down)[0] and "taken for less radiation" in warning

    for columns in ({}, {"up": np.ones(len(events))}):
        config, (warning,) = learned(**columns)
        assert config == theory.config and "stays as configured" in warning
    with pytest.raises(jaxme.InputError, match="weight_fsr_up must be a number"):
        learned(up=np.where(heavier > 0.1, np.nan, up))
