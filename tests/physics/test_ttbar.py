import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA

from jaxme.physics.ttbar import Partons, squared_matrix_element
from jaxme.physics.vectors import FourVector, boost, dot


def compare(table):
    parameters, checked = table["parameters"], 0
    for process in table["processes"]:
        if process.get("mb"):
            continue
        momenta = np.array([point["momenta"] for point in process["points"]])
        order = (3, 4, 2, 5, 6, 7) if process["pdg"][3] == -11 else (6, 7, 5, 2, 4, 3)
        name = "gg" if process["pdg"][0] == 21 else "qq"
        ours = squared_matrix_element(
            name,
            Partons(*(FourVector(*momenta[:, i].T) for i in order)),
            parameters["mt"],
            top_width=parameters["top_width"],
            w_mass=parameters["MW"],
            w_width=parameters["W_width"],
            g_weak=parameters["g_weak"],
            alpha_s=parameters["alpha_s"],
        )
        # Off shell, gg depends on the gauge.
        tolerance = 1e-9 if process["on_shell"] or name == "qq" else 0.05
        np.testing.assert_allclose(ours, [p["me2"] for p in process["points"]], rtol=tolerance)
        checked += 1
    assert checked == 8


def test_matrix_elements_match_madgraph(x64):
    compare(json.loads((DATA / "ttbar_me.json").read_text()))


def test_every_reference_point(x64, shared):
    compare(json.loads((shared / "reference" / "ttbar_me.json").read_text()))


components = st.tuples(*[st.floats(-500, 500)] * 3)


@settings(derandomize=True, deadline=None)
@given(components, components, st.floats(10, 500))
def test_a_boost_keeps_masses_and_gives_the_rest_frame_energy(p, q, mass):
    particle = FourVector(np.linalg.norm(p), *p)
    parent = FourVector(np.hypot(mass, np.linalg.norm(q)), *q)
    moved = boost(particle, parent, mass)
    assert dot(moved, moved) == pytest.approx(0, abs=1e-9 * (1 + moved.e**2))
    assert dot(moved, parent) / mass == pytest.approx(particle.e, abs=1e-6)
