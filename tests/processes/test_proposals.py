"""Which proposals a run gets, and that the choice moves no density."""

import numpy as np
import pytest
from physics_common import density_fn
from support import no_background, showered

import jaxme
from jaxme.api.models import load_theory
from jaxme.io.config import PRESETS
from jaxme.processes import networks
from jaxme.processes.weigh import integrals
from jaxme.run import proposals

WIDER = {"pair_pt": {"widths": [9.0, 30.0], "weights": [0.7, 0.3]}}


def network_of(theory):
    return theory.processes[0].integrator.network


@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_has_its_own_network(preset):
    """If a preset's detector has changed, run experiments/make_presets.py --steps proposals."""
    assert network_of(load_theory(preset)) is networks.shipped()[preset].network


def test_a_network_serves_other_cuts_and_energies_but_no_other_peaks():
    def has_one(theory=None, **sections):
        return network_of(load_theory(jaxme.load_config("lhc", **sections), theory)) is not None

    assert has_one(selection={"jet_pt": 30}, collider={"energy": 8000}, grid={"mt": [165, 180, 1]})
    assert has_one(jaxme.Theory(matrix_element_fn=jaxme.TopPairSquare(lambda partons, mt: 2.0)))
    assert not has_one(detector=WIDER) and not has_one(physics={"w_width": 0.5})
    assert not has_one(grid={"mt": [300, 320, 1]})
    assert not has_one(integration={"proposals": "adaptive"})
    assert not has_one(jaxme.Theory(transfer_fn=lambda measured, parton, eta, is_b: 1 / parton))


def test_a_long_run_trains_once_and_a_short_one_never(monkeypatch, tmp_path):
    starts = []

    def train(process, model, generations, start):
        starts.append(start)
        return {"mean": np.arange(3.0)}

    monkeypatch.setattr(proposals, "train", train)
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    theory = load_theory(no_background(detector=WIDER))
    for _ in range(2):
        assert network_of(proposals.with_proposals(theory, 100)) is None
        assert network_of(proposals.with_proposals(theory, 10**4))["mean"].tolist() == [0, 1, 2]
    assert len(starts) == 1 and starts[0] is networks.shipped()["tevatron"].network

    (path,) = (tmp_path / "proposals").iterdir()
    path.write_bytes(path.read_bytes()[:100])
    asked = load_theory(no_background(detector=WIDER, integration={"proposals": "learned"}))
    assert network_of(proposals.with_proposals(asked, 1)) is not None and len(starts) == 2
    proposals.with_proposals(load_theory("tevatron"), 10**6)
    assert len(starts) == 2


@pytest.mark.slow
def test_learned_proposals_agree_with_adapted_ones():
    events = showered()[:256]
    learned = density_fn(no_background())(events)
    settings = {"proposals": "adaptive", "precision": 0.03, "seed": 1}
    adapted = density_fn(no_background(integration=settings))(events)
    difference = (learned.log_density - adapted.log_density)[:, 12, ::10]
    error = difference.std(axis=0) / len(events) ** 0.5
    assert (error < 0.012).all() and (np.abs(difference.mean(axis=0)) < 3 * error).all()
    assert np.abs(np.median(difference[:, 1])) < 0.01


@pytest.mark.release
def test_training_from_nothing_saves_points(monkeypatch, tmp_path):
    """An exact lepton has no variable, so no shipped network fits."""
    monkeypatch.setattr(proposals, "GENERATIONS", (1, 60))
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    detector, events = WIDER | {"leptons": {"smear": False}}, showered()[:128]
    found = {}
    for kind in ("learned", "adaptive"):
        config = no_background(detector=detector, integration={"proposals": kind})
        theory = proposals.with_proposals(load_theory(config), len(events))
        found[kind] = integrals(theory, theory.processes[0], events)
    assert found["learned"].points.mean() < 0.7 * found["adaptive"].points.mean()
    difference = (found["learned"].log_density - found["adaptive"].log_density)[:, 12, 10]
    assert np.median(np.abs(difference)) < 0.08 and abs(np.median(difference)) < 0.02
