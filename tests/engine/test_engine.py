"""The engine, through a process whose integral has a closed form."""

import ast

import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import norm as exact
from support import ROOT, no_background, showered

import jaxme
from jaxme.api.models import load_theory
from jaxme.processes.weigh import integrals

WIDTH = jaxme.Parameter("width", 10.0, 8.0, 13.0, nodes=3)


class Bump(jaxme.Process):
    """A parton about 0.4 m_t that gives one of the two leading jets, measured to 25 GeV."""

    name = "bump"
    uses_mass = True

    def assignments(self, model, events):
        owner = np.repeat(np.arange(len(events)), 2)
        energy = np.minimum(events.jet_pt[:, :2], 130).ravel()
        key = (1e4 * energy).astype("uint32")
        return jaxme.Slots({"energy": energy}, owner, key, np.resize([1, 0.3], len(owner)))

    def variables(self, model, masses):
        return [jaxme.Variable("parton", -20, 160, bandwidth=8), jaxme.Variable("u", 0, 2, 0.2)]

    def integrand(self, model, data, points, mt, kjes):
        parton = norm.pdf(points[0], 0.4 * mt, model.value("width"))
        return parton * norm.pdf(data["energy"] / kjes, points[0], 25) / kjes * points[1] / 2

    def sigma_obs(self, model, mt, kjes):
        return mt / kjes * model.value("width") ** 0.5


def closed_form(events, config, width):
    mt, kjes = np.meshgrid(config.grid.mt_values, config.grid.kjes_values, indexing="ij")
    energy = np.minimum(events.jet_pt[:, :2, None, None], 130)
    terms = exact.pdf(energy / kjes, 0.4 * mt, np.hypot(width, 25)) / kjes
    return np.log(terms[:, 0] + 0.3 * terms[:, 1])


def test_an_integral_its_error_and_its_variations():
    events = showered()[:300]
    theory = load_theory(no_background(), parameters=[WIDTH], processes=[Bump()])
    found = integrals(theory, theory.processes[-1], events)
    miss = found.log_density - closed_form(events, theory.config, 10)
    peaks = found.log_density.reshape(300, -1).argmax(axis=1)
    pulls = miss.reshape(300, -1)[np.arange(300), peaks] / found.error
    assert 0.55 < np.mean(np.abs(pulls) < 1) < 0.8 and np.abs(miss).max() < 0.05
    for i, width in enumerate((8, 13)):
        change = closed_form(events, theory.config, width) - closed_form(events, theory.config, 10)
        assert np.std(found.log_variations[:, i] - change) < 0.2 * np.std(change)


@pytest.mark.slow
def test_sigma_obs_follows_the_parameter():
    options = {"parameters": [WIDTH], "processes": [Bump()], "max_events": 2}
    weights = jaxme.compute_weights(showered(), no_background(), **options)
    assert weights.further_sigma["bump"][1, 3, 0] == pytest.approx(163 / 0.9 * 10**0.5)
    ratios = weights.further_sigma["bump_variations"][0, :, 5, 5]
    np.testing.assert_allclose(ratios, 0.5 * np.log([0.8, 1.3]), atol=1e-7)
    assert not weights.further["signal_variations"].any()


LAYERS = [
    "settings",
    "qmc",
    "engine",
    "physics",
    "chains",
    "detector",
    "blocks",
    "processes",
    "reactions",
    "inference",
    "io",
    "simulation",
    "run",
    "analysis",
    "report",
    "api",
    "machine_check",
    "cli",
]
SHARED = {"checks", "cores", "errors", "machine", "progress", "tuning", "_version"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    """So the engine knows no physics. It and qmc do not know the settings either."""
    allowed = set(LAYERS[layer in ("qmc", "engine") : LAYERS.index(layer) + 1])
    for path in (ROOT / "jaxme" / layer).rglob("*.py"):
        imports = [n for n in ast.parse(path.read_text()).body if isinstance(n, ast.ImportFrom)]
        used = {n.module.split(".")[1] for n in imports if n.module.startswith("jaxme.")}
        assert used <= allowed | SHARED, path
