import json
from dataclasses import replace

import numpy as np
import pytest
from benchmarks.throughput import madweight_ratios
from physics_common import density_fn
from support import DATA, REFERENCE, ROOT, no_background, showered, total_cross_section

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import LIGHT
from jaxme.processes.assignments import choices
from jaxme.processes.weigh import weigh

ASSIGNMENTS = choices(4, ((2, 3),), False, 4)


def density(events, config="tevatron", *, grid=(), **integration):
    config = jaxme.load_config(config, integration=integration, grid=dict(grid))
    return density_fn(config)(events)


def by_assignment(events, **integration):
    theory = load_theory(no_background(integration=integration))
    return weigh(theory, events, assignments=True)


def test_reference_densities_in_absolute_terms():
    table = json.loads((DATA / "signal_density.json").read_text())
    events = jaxme.read_events(DATA / "signal_density_events.csv", REFERENCE)[0]
    found = density(events, REFERENCE, precision=0.003).log_density[:, [5, 12, 20]][
        :, :, [0, 10, 20]
    ]
    untagged = 0.35**2 * 0.95**2
    np.testing.assert_allclose(
        np.exp(found) / untagged, [e["density"] for e in table["events"]], rtol=0.03
    )


@pytest.mark.slow
def test_madweight_weights():
    config = jaxme.load_config(ROOT / "experiments" / "madweight.toml")
    events = jaxme.read_events(DATA / "madweight_events.csv", config)[0]
    ratios = madweight_ratios(events, density(events, config).log_density, config.grid.mt_values)
    np.testing.assert_allclose(ratios, 1, atol=0.05)


@pytest.mark.parametrize(("process", "key"), [("qq", "qqbar"), ("gg", "gg")])
def test_total_cross_sections(process, key):
    """A weak coupling of 0.15 makes the resonances narrow, as MadGraph's stable tops are."""
    table = json.loads((DATA / "cross_sections.json").read_text())["stable_top_ppbar_1960"]
    physics = {"processes": [process], "g_weak": 0.15, "w_width": 9 * 0.15**2 * 80.4 / (48 * np.pi)}
    total = total_cross_section(jaxme.load_config(physics=physics), [row["mt"] for row in table])
    branching = 1 / 9 / 3
    np.testing.assert_allclose(total / branching, [r[key]["sigma_pb"] for r in table], rtol=0.01)


def test_errors_are_honest_across_seeds():
    runs = [density(showered()[:128], seed=seed, precision=0.03) for seed in range(2)]
    logs = [run.log_density.reshape(128, -1) for run in runs]
    difference = (logs[0] - logs[1])[np.arange(128), (logs[0] + logs[1]).argmax(axis=1)]
    pulls = np.abs(difference) / np.hypot(runs[0].error, runs[1].error)
    assert 0.54 < np.mean(pulls < 1) < 0.8 and pulls.max() < 6
    assert (runs[0].status == "ok").all() and np.mean(runs[0].error < 0.03) > 0.95
    assert np.median(runs[0].error) > 0.015  # or three quarters of the points would be wasted


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "paper-factored",
        *(pytest.param(f"paper-{kind}", marks=pytest.mark.release) for kind in ("random", "sobol")),
    ],
)
def test_the_papers_methods_agree_with_the_fast_one(method):
    events, scales = showered()[:12], [0.9, 1.1, 0.01] if method == "paper-factored" else [1, 1, 1]
    slow = density(
        events, grid={"mt": [172, 172, 1], "kjes": scales}, method=method, max_points=2**18
    )
    fast = density(events, precision=0.01)
    difference = (
        slow.log_density[:, 0, slow.log_density.shape[2] // 2] - fast.log_density[:, 12, 10]
    )
    pulls = difference / np.hypot(slow.error, fast.error)
    assert np.median(np.abs(pulls)) < 1.6 and abs(np.median(difference)) < 0.03


@pytest.mark.release
def test_a_wide_grid_agrees_with_the_default_one():
    wide = density(
        showered()[:8], precision=0.01, grid={"mt": [140, 204, 4], "kjes": [0.8, 1.2, 0.1]}
    )
    usual = density(showered()[:8], precision=0.01)
    difference = wide.log_density[:, 5:12, 1:4] - usual.log_density[:, ::4, ::10]
    # Away from the peak each run is good to 1.4%, so an event's difference has an error of 2%.
    error = 0.02
    assert abs(difference.mean()) < 2.5 * error / np.sqrt(8)
    assert np.mean(difference**2) / error**2 < 2.2  # chi-squared of 8, at 97.5%


def test_an_event_does_not_depend_on_its_neighbours():
    events, order = showered()[:24], np.random.default_rng(0).permutation(24)[:9]
    whole, part = density(events), density(events[order])
    np.testing.assert_array_equal(whole.log_density[order], part.log_density)
    np.testing.assert_array_equal(whole.error[order], part.error)


def test_assignments_sum_to_the_density_and_favour_the_truth():
    events = jaxme.generate(40, seed=1)
    found = by_assignment(events)
    total = np.exp(found["log_assignments"].astype(float)).sum(axis=1)
    np.testing.assert_allclose(np.log(total), found["log_signal"], rtol=1e-6)
    best = ASSIGNMENTS[found["log_assignments"][:, :, 12, 10].argmax(axis=1)]
    assert (np.take_along_axis(events.jet_role, best, 1)[:, 2:] <= LIGHT).all(axis=1).mean() > 0.6


def test_tags_weigh_the_assignments():
    events = showered()[np.zeros(5, int)]
    tags = np.arange(4) < np.arange(5)[:, None]
    found = by_assignment(replace(events, jet_btag=tags), precision=0.01)["log_assignments"][
        ..., 12, 10
    ]
    light, b = jaxme.detector_parameters().tags
    rates = np.array([b, b, light, light])
    plain = found - np.log(np.where(tags[:, ASSIGNMENTS], rates, 1 - rates).prod(axis=-1))
    assert np.ptp(plain[:, plain[0].argmax()]) < 0.2


def test_statuses():
    assert "point limit reached" in density(showered()[:3], precision=0.001, max_points=1024).status
    events = showered()[:2]
    events = replace(events, jet_btag=np.array([[1, 1, 1, 0], [1, 1, 0, 0]], bool))
    config = no_background(detector={"tags": {"b": 1, "light": 0}})
    assert density(events, config).status.tolist() == ["zero density", "ok"]
    assert density(events[:1], config).status.tolist() == ["zero density"]


@pytest.mark.release
def test_far_off_shell_points_stay_finite_at_the_lhc():
    events = jaxme.generate(192, "lhc", seed=2)
    found = density(events, "lhc", max_points=2**16)
    assert np.isfinite(found.log_density).all()


@pytest.mark.parametrize("mode", ["leading", "sum"])
def test_an_extra_jet_is_recoil(mode):
    """A soft fifth jet far from the others leaves the shape in (m_t, k) nearly as it was."""
    four = jaxme.generate(12, seed=4)
    extra = {"jet_pt": 3.0, "jet_eta": 2.4, "jet_phi": 0.0, "jet_mass": 0.0, "jet_btag": False}
    columns = {k: np.column_stack([getattr(four, k), np.full(12, v)]) for k, v in extra.items()}
    five = replace(four, **columns, jet_role=None, jet_parton_energy=None)
    config = jaxme.load_config(selection={"max_jets": 5, "extra_jets": mode})
    change = density(five, config).log_density - density(four).log_density
    assert np.median(change.std(axis=(1, 2))) < 0.1
    hard = replace(five, jet_pt=np.column_stack([four.jet_pt, four.jet_pt[:, 3] - 1]))
    assert (
        np.abs(density(hard, config).log_density - density(five, config).log_density).mean() > 0.1
    )
