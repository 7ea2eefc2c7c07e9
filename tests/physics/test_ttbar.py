"""The parton-level weight that every top-pair kernel calls, against MadGraph's |M|^2."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

import jaxme
from jaxme.api.models import make_model
from jaxme.chains.tree import Decay
from jaxme.engine.compiled import compiled
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2, top_width
from jaxme.physics.pdf import FLAVOURS, xf
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, add, boost, dot
from jaxme.processes.production import on_device
from jaxme.processes.reaction import parton_weight
from jaxme.reactions.presets import shipped_processes
from jaxme.reactions.top_pairs import LEPTON_JETS

TABLE = json.loads((DATA / "ttbar_me.json").read_text())
MT = TABLE["parameters"]["mt"]


def model_of(preset):
    given = TABLE["parameters"]
    physics = {"alpha_s": given["alpha_s"], "g_weak": given["g_weak"], "w_width": given["W_width"]}
    model = make_model(jaxme.load_config(preset, physics=physics | {"processes": ["qq", "gg"]}))
    return model.at({"top_width": given["top_width"] / top_width(model.config.physics, MT)})


def partons_of(process):
    momenta = np.array([point["momenta"] for point in process["points"]])
    order = (3, 4, 2, 5, 6, 7) if process["pdg"][3] == -11 else (6, 7, 5, 2, 4, 3)
    return Partons(*(FourVector(*momenta[:, i].T) for i in order))


def weight(model, partons, dtype="float64", only=None):
    """x1 f x2 f |M|^2. With ``only``, that initial state has x1 f x2 f = 1, and the other none."""
    reaction = shipped_processes(model.config)[0].reaction
    # Of two leptons, the second and its neutrino stand in the places of the d and the u.
    legs = partons.b_lep, partons.lepton, partons.neutrino, *partons[3:]
    decay = Decay(dict(zip(reaction.chain.legs(), legs, strict=True)), {})
    for path in reaction.chain.resonances:
        total = decay.total(reaction.chain, path)
        decay.virtualities[path] = dot(total, total)
    pair = add(*partons)
    with jax.enable_x64(dtype == "float64"):
        model, hypotheses = on_device(model, LEPTON_JETS.tabulate, [MT], [1], dtype)
        if only:
            logs = {
                name: np.full_like(table, 0 if name == only else -1000)
                for name, table in hypotheses.flux.items()
            }
            hypotheses = hypotheses._replace(flux=logs)
        decay = jax.tree.map(lambda array: array.astype(dtype), decay)
        found = compiled(parton_weight, "reaction")(reaction, model, hypotheses, 0, decay, 1.0)
    found = np.asarray(found, float) * reaction.to_picobarn
    return found * dot(pair, pair) ** 2 * (2 * np.pi) ** 14 / PB_PER_INVERSE_GEV2


def compare(table, dtype, rounding):
    """MadGraph has one order of the W's quarks, in three colours. Two leptons have one of each.

    So a lepton + jets weight is three times the sum of the dilepton one over both orders.
    """
    one_lepton, two_leptons = model_of("tevatron"), model_of("tevatron-dilepton")
    massless = [process for process in table["processes"] if not process.get("mb")]
    assert len(massless) == 8
    for process in massless:
        partons, name = partons_of(process), "gg" if process["pdg"][0] == 21 else "qq"
        expected = np.array([point["me2"] for point in process["points"]])
        swapped = partons._replace(down=partons.up, up=partons.down)
        first, other = (3 * weight(two_leptons, each, dtype, name) for each in (partons, swapped))
        # Off shell, gg depends on the gauge.
        tolerance = rounding if process["on_shell"] or name == "qq" else 0.05
        np.testing.assert_allclose(first, expected, rtol=tolerance)
        both = weight(one_lepton, partons, dtype, name)
        np.testing.assert_allclose(both, first + other, rtol=rounding)


PRECISIONS = pytest.mark.parametrize(("dtype", "rounding"), [("float64", 1e-9), ("float32", 1e-3)])


@PRECISIONS
def test_matrix_elements_match_madgraph(dtype, rounding):
    compare(TABLE, dtype, rounding)


@PRECISIONS
def test_every_reference_point(shared, dtype, rounding):
    compare(json.loads((shared / "reference" / "ttbar_me.json").read_text()), dtype, rounding)


def test_the_published_square_is_madgraphs_times_the_factor(x64):
    """At MadGraph's poles, so that only the width's effect on the level is left to allow for."""
    config, given = model_of("tevatron").config, TABLE["parameters"]["top_width"]
    square = jaxme.TopPairSquare(times=lambda partons, mt, size: size * partons.lepton.e)
    for process in (each for each in TABLE["processes"] if each["on_shell"] and not each.get("mb")):
        partons, name = partons_of(process), "gg" if process["pdg"][0] == 21 else "qq"
        found = square(partons, MT, config, size=2.0)[name] / (2 * partons.lepton.e)
        widths = (top_width(config.physics, MT) / given) ** 4
        np.testing.assert_allclose(widths * found, [p["me2"] for p in process["points"]], rtol=1e-6)


def test_the_flux_is_that_of_the_parton_densities(x64):
    """Boosted along the beam, so that the two fractions differ."""
    model, moving = model_of("tevatron"), FourVector(np.cosh(0.4), 0, 0, np.sinh(0.4))
    partons = Partons(*(boost(p, moving, 1.0) for p in partons_of(TABLE["processes"][0])))
    pair = add(*partons)
    first, second = (
        dict(zip(FLAVOURS, xf(model.pdf, (pair.e + sign * pair.z) / 1960, MT).T, strict=True))
        for sign in (1, -1)
    )
    # An antiproton has each parton's antiparticle.
    quarks = sum(first[code] * second[code] for code in FLAVOURS if code != 21)
    expected = quarks * weight(model, partons, only="qq")
    expected += first[21] * second[21] * weight(model, partons, only="gg")
    np.testing.assert_allclose(weight(model, partons), expected, rtol=2e-3)


components = st.tuples(*[st.floats(-500, 500)] * 3)


@settings(derandomize=True, deadline=None)
@given(components, components, st.floats(10, 500))
def test_a_boost_keeps_masses_and_gives_the_rest_frame_energy(p, q, mass):
    particle = FourVector(np.linalg.norm(p), *p)
    parent = FourVector(np.hypot(mass, np.linalg.norm(q)), *q)
    moved = boost(particle, parent, mass)
    assert dot(moved, moved) == pytest.approx(0, abs=1e-9 * (1 + moved.e**2))
    assert dot(moved, parent) / mass == pytest.approx(particle.e, abs=1e-6)
