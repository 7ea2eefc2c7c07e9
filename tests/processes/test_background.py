"""One configuration serves every test, so each kernel compiles once."""

import math
from dataclasses import replace

import jax
import numpy as np
import pytest
from support import DEMO
from w_jets_background import REFERENCE_PHYSICS, SIZES, sample_exact, sampled_cross_sections, sharp
from w_jets_cross_section import REFERENCE

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.audit import audit
from jaxme.detector.model import build_model
from jaxme.detector.parts.recoil import background_factor
from jaxme.engine.compiled import cast
from jaxme.errors import InputError
from jaxme.io.config import load_config
from jaxme.io.lhapdf import read_pdf
from jaxme.physics.vectors import FourVector
from jaxme.processes.forward.unweighting import unit_weight
from jaxme.processes.views import Views, make_views
from jaxme.processes.weigh import integrals
from jaxme.reactions.w_jets import density as densities
from jaxme.reactions.w_jets import rounds
from jaxme.reactions.w_jets.partons import (
    FinalState,
    tabulate_beams,
    to_picobarn,
)
from jaxme.reactions.w_jets.process import REPEATED_SHARE, W_JETS
from jaxme.reactions.w_jets.proposal import absorb
from jaxme.tuning import ACCELERATOR, tuned

#: pb, from experiments/w_jets_cross_section.py, to 0.25%
SECOND_ROUTE = 0.3849
EVEN = {"precision": 0.03}
KJES = 1.04


def background_density(model, views):
    run = densities.BackgroundRun(model, views)
    run.finish()
    found = run.densities()
    return found.log_density, found.error[:, 10]


def changed(model, **sections):
    """The same arrays under other settings."""
    return replace(model, config=load_config(model.config, **sections))


@pytest.fixture(scope="module")
def model():
    config = load_config("tevatron", physics=REFERENCE_PHYSICS, integration=EVEN)
    return build_model(config, read_pdf("CTEQ6L1"))


@pytest.fixture(scope="module")
def events(model):
    return W_JETS.generate(model, 300, 172.5, KJES, seed=1)


@pytest.fixture(scope="module")
def density(model, events):
    return background_density(model, make_views(events, model.config))


@pytest.mark.slow
def test_cross_section_agrees_with_madgraph(model):
    estimates = sampled_cross_sections(model, 25)
    totals = np.sum(estimates, axis=1)
    assert totals.std() / 5 < 0.012 * totals.mean()
    assert totals.mean() == pytest.approx(REFERENCE["sigma_pb"], rel=0.05)
    assert abs(totals.mean() - SECOND_ROUTE) < 3 * totals.std() / 5
    for n, share in zip((2, 3, 4), np.mean(estimates, axis=0) / totals.mean(), strict=True):
        count = sum(v for name, v in REFERENCE["composition"].items() if f"> {n} " in name)
        assert abs(1000 * share - count) < 3.5 * math.sqrt(count * (1 - count / 1000))


@pytest.mark.release
@pytest.mark.parametrize("row", range(3))
def test_sharp_detector_leaves_the_integral_over_the_neutrino(model, events, row):
    model = changed(
        sharp(model), grid={"kjes": [0.999, 1.001, 0.0001]}, integration={"precision": 0.002}
    )
    views = make_views(events[row], model.config)
    view = Views(*(field[0] for field in views))
    jets = view.jet_energy * np.vstack([np.ones(4), view.jet_direction.T])
    lepton = view.lepton_energy * np.array([1, *view.lepton_direction])
    pt, grid = np.hypot(*view.visible), np.linspace(-6, 6, 200_001)
    x, y = -view.visible[:, None] + 0 * grid
    neutrino = np.array([pt * np.cosh(grid), x, y, pt * np.sinh(grid)])
    mass2 = 2 * (lepton * [1, -1, -1, -1]) @ neutrino
    propagator = 1 / ((mass2 - 80.4**2) ** 2 + (80.4 * REFERENCE["W_width"]) ** 2)
    total = lepton[:, None] + jets.sum(1, keepdims=True) + neutrino
    propagator *= total[0] + np.abs(total[3]) < 0.99 * 1960
    rates = model.detector.tags
    tags, means = np.where(view.jet_tagged[:, None], rates, 1 - rates), []
    for seed in range(8):
        i = np.random.default_rng(seed + 9).choice(
            len(grid), sum(SIZES), p=propagator / propagator.sum()
        )
        leptons = np.stack([lepton[:, None] + 0 * i, neutrino[:, i]], axis=1)
        positive = np.full(len(i), view.lepton_id < 0)
        partons = FinalState(
            FourVector(*jets[..., None] + 0 * i), FourVector(*leptons), mass2[i], positive
        )
        means.append((sample_exact(model, partons, tags, seed)[0] / np.repeat(SIZES, SIZES)).sum())
    expected = np.mean(means) * np.trapezoid(propagator, grid) / 2 * to_picobarn(model)
    expected *= np.prod(view.jet_energy / 2) * view.lepton_energy / 2
    expected *= background_factor(model.detector, False, 20.0, view.visible, view.extra, view.met)
    log_density, (error,) = background_density(model, views)
    error = math.hypot(error, np.std(means, ddof=1) / np.mean(means) / 8**0.5)
    assert error < 0.04
    assert abs(log_density[0, 10] - np.log(expected)) < 4 * error


@pytest.mark.release
def test_density_normalisation_and_generator_agree_on_the_slope_in_k(model, events, density):
    sigma, error = W_JETS.sigma_obs(model, [{}], 0.1)
    sigma = sigma[0, :, 0]
    assert error < 0.02
    at = model.config.grid.kjes_values.index(KJES)
    log_p = density[0] - np.log(sigma.sum(0))
    score = (log_p[:, at + 1] - log_p[:, at - 1]) / 0.02
    spread = math.hypot(score.std() / len(score) ** 0.5, 0.06)  # the normalisation's own noise
    assert spread < 0.2
    assert abs(score.mean()) < 3.5 * spread
    share = sigma[1, at] / sigma[:, at].sum()
    assert abs(events.channel.mean() - share) < 3.5 * math.sqrt(share * (1 - share) / len(events))


@pytest.mark.release
def test_generated_events_pass_the_selection(model, events):
    cuts = model.config.selection
    assert len(events) == 300 and set(events.lepton_id) == {11, -11, 13, -13}
    assert events.jet_pt.min() > cuts.jet_pt and events.jet_pt[:, 0].min() > cuts.leading_jet_pt
    assert (np.diff(events.jet_pt) <= 0).all() and np.abs(events.jet_eta).max() < cuts.jet_eta
    assert events.lepton_pt.min() > cuts.lepton_pt and events.met_pt.min() > cuts.met
    assert events.jet_btag.sum(1).min() == cuts.min_tags
    assert len(np.unique(events.met_pt)) > 0.97 * len(events)
    assert not audit(events, load_config())


@pytest.mark.release
def test_a_view_depends_on_nothing_but_itself(model, events, density):
    rows = [41, 7, 299, 0, 150]
    again = background_density(model, make_views(events[rows], model.config))
    for found, expected in zip(again, density, strict=True):
        np.testing.assert_array_equal(found, expected[rows])


@pytest.mark.release
def test_seeds_scatter_by_the_reported_error(model, events, density):
    other = changed(model, integration={"seed": 1})
    log_density, error = background_density(other, make_views(events[:100], other.config))
    change = log_density - density[0][:100]
    assert 0.7 < (change[:, 10] / np.hypot(error, density[1][:100])).std() < 1.35
    assert ((change[:, 11] - change[:, 9]) / 0.02).std() / 2**0.5 < 0.75


@pytest.mark.release
def test_far_off_shell_events_have_a_density(model, events):
    heavy = replace(events[:8], lepton_pt=events.lepton_pt[:8] + 200)
    runs = []
    for seed in range(2):
        seeded = changed(model, integration={"seed": seed})
        runs.append(background_density(seeded, make_views(heavy, seeded.config)))
    (first, error), (second, other_error) = runs
    assert np.isfinite([first, second]).all() and np.median([error, other_error]) < 0.15
    # One point can carry half of such an event, which its error must then say.
    assert (np.abs(first - second)[:, 10] < 4 * np.hypot(error, other_error)).all()


def test_extra_jets_recoil_keeps_the_w_and_its_decay():
    p = np.random.default_rng(3).normal(0, 30, (4, 2, 50))
    p[0] = np.linalg.norm(p[1:], axis=0)

    def mass2(p):
        return p[0] ** 2 - (p[1:] ** 2).sum(0)

    partons = FinalState(None, FourVector(*p), mass2(p.sum(1)), None)
    with jax.enable_x64(True):
        same, moved = (np.array(absorb(partons, np.array(q)).leptons) for q in ([0, 0], [25, -40]))
    np.testing.assert_allclose(same, p, atol=1e-9)
    np.testing.assert_allclose(mass2(moved.sum(1)), partons.w_mass_squared, rtol=1e-8)
    np.testing.assert_allclose((moved - p).sum(1)[1:3].T, [[25, -40]] * 50)


def test_unit_weight_leaves_the_stated_excess():
    weights = np.random.default_rng(4).lognormal(0, 2, 10_000)
    excess = np.maximum(weights - unit_weight(weights, REPEATED_SHARE * weights.sum()), 0).sum()
    assert excess == pytest.approx(REPEATED_SHARE * weights.sum())


def test_a_divergent_selection_is_refused(model):
    with pytest.raises(InputError, match="selection.delta_r"):
        W_JETS.sigma_obs(changed(model, selection={"delta_r": 0.0}), [{}])


@pytest.mark.release
def test_lowers_for_accelerators(model, events):
    views = Views(*(cast(field, "float32") for field in make_views(events[:2], model.config)))
    model = model.for_kernel("float32")
    kjes = np.ones(3, np.float32)
    shared = rounds.Shared(model, tabulate_beams(model), kjes, {"b_scale": kjes[:2]}, kjes[:1])
    given = jax.device_put((views, np.zeros((2, 3), "f"), None))

    def kernel(count):
        with tuned(ACCELERATOR._replace(lanes=4)):
            return tuple(rounds.background_integrals(shared, given, count, count[0] > 1))

    exported = jax.export.export(jax.jit(kernel), platforms=["cuda", "tpu"])(np.ones(2, np.int32))
    assert [out.shape for out in exported.out_avals[:2]] == [(2, 3), (2, 2, 1)]
    assert "f64" not in exported.mlir_module()


@pytest.mark.slow
def test_few_rounds_do_not_lower_the_logarithm():
    """One round alone would be 2% low."""
    events = jaxme.read_events(DEMO)[0]

    def run(**integration):
        theory = load_theory(load_config(integration=integration))
        overwhelmed = np.full((len(events), 21), 100.0)
        return integrals(theory, theory.processes[1], events, log_rival=overwhelmed)

    few = [run(seed=seed) for seed in range(8)]
    assert (few[0].points == rounds.PROPOSALS).mean() > 0.9
    change = (
        np.mean([each.log_density for each in few], axis=0)
        - run(seed=9, precision=0.05).log_density
    )
    change = change[:, 0, ::10]
    error = change.std(axis=0) / len(events) ** 0.5
    assert (error < 0.0075).all() and (np.abs(change.mean(axis=0)) < 3 * error).all()
