"""Reactions from MadGraph's folders: their trees, and the squares that their kernels run."""

import json
import logging
import math
from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest
from support import DATA, folder, jets_config, no_background, reaction, unpacked

import jaxme
from jaxme.chains.phase_space import angle_dimension, draw_decay
from jaxme.io.madgraph.amplitudes import SAMPLES, Amplitude, carried_by, constants_of
from jaxme.io.madgraph.card import Card
from jaxme.io.madgraph.recording import record
from jaxme.io.madgraph.trees import nodes_of
from jaxme.physics.couplings import LIFT
from jaxme.physics.vectors import FourVector, add, boost, dot
from jaxme.processes.identity import differences
from jaxme.reactions import TOP_HAD, TOP_LEP
from jaxme.run.normalise import cache_name

VALUES = json.loads((DATA / "madgraph" / "values.json").read_text())
TOPS, B_PAIR = {"top_lep": TOP_LEP, "top_had": TOP_HAD}, {"b_1": "b", "b_2": "b"}


def in_float32(path, case, momenta, changes):
    """As a kernel has it: the virtualities are exact, and all else is rounded."""
    me = jaxme.from_madgraph(path, card=changes)
    subprocess, card = me._subprocess(case["pdg"]), Card(me._model, me.parameters, (), False)
    zeros = {me._model.variables[name] for name, value in me.parameters.items() if not value}
    recorded = record(subprocess, me._model, zeros)
    variables = card.variables(recorded.variables, {})
    carried, given = carried_by(recorded, variables), {}
    vectors = [FourVector(*p) for p in np.moveaxis(momenta, 0, -1)]
    for places, constant in zip(carried, constants_of(recorded, variables), strict=True):
        if 0 not in places and constant.imag and carried.count(places) == 1:
            total = add(*(vectors[place] for place in places))
            given[places] = np.float32(dot(total, total) + constant.real), np.float32(constant.imag)
    nodes = [each for node in nodes_of(subprocess.flavours[0], (), {}) for each in node.below()]
    common = [each.places for each in nodes if each.daughters]
    amplitude = Amplitude(recorded, carried, common, card.at_random(recorded.variables, SAMPLES))
    outgoing = jax.tree.map(np.float32, vectors[2:])
    found = jax.jit(
        lambda p, given: amplitude.square(p, variables, dict(zip(keys, given, strict=True)))
    )
    keys = list(given)
    square = found(outgoing, list(given.values()))
    assert square.dtype == np.float32
    return np.asarray(square, float) / math.prod(
        np.hypot(*given[p]).astype(float) ** 2 for p in common
    )


@pytest.mark.parametrize("name", ["tth_gg", "tth_gg_massless_b", "single_top", "ww", "h4l"])
def test_the_kernels_squares_are_the_fortrans(name):
    case = VALUES[name]
    found = in_float32(folder(case["folder"]), case, np.array(case["momenta"]), case["card"])
    np.testing.assert_allclose(found, case["me2"], rtol=1e-3)


@pytest.mark.release
def test_every_reference_point_in_float32(shared, tmp_path):
    reference = shared / "reference" / "madgraph"
    for case in json.loads((reference / "processes_me.json").read_text())["processes"]:
        path = unpacked(reference / case["standalone"], tmp_path / case["name"])
        momenta = np.array([point["momenta"] for point in case["points"]])
        for key, varied in (("me2", {}), ("me2_varied", case["varied"])):
            found = in_float32(path, case, momenta, case["card_changes"] | varied)
            expected = [point[key] for point in case["points"]]
            np.testing.assert_allclose(found, expected, rtol=1e-3)
            print(case["name"], key, abs(found / expected - 1).max())


def drawn(own, values=None, mt=173.0, charge=1.0):
    """Two points, each repeated for every order of the twins, and the model."""
    chain, count = own.chain, len(own.chain.resonances)
    model = jaxme.Theory(signal=own).bind(jets_config(own), values).model
    u = np.random.default_rng(4).uniform(0.35, 0.65, (angle_dimension(chain) + count, 2))
    u = np.tile(u, 2 ** len(chain.twins))
    return draw_decay(model, chain, mt, charge, (0.0, 0.0), u[count:], u[:count])[0], model


def density(first, second):
    """Of two partons, made up so that no two pairs can be mistaken for each other."""
    return 2 + math.sin(first + 17 * second)


def by_the_kernel(own, decay, model, mt, charge):
    square = own.matrix_element
    found = jax.jit(lambda d: square.square(model, own.chain, d, np.float64(mt), charge))(decay)
    states = square.initial_states(model.config.physics)
    total = sum(found[n] * sum(density(*pair) for pair in by[-(charge < 0)]) for n, by in states)
    return np.reshape(total, (-1, 2)).mean(axis=0) / LIFT ** len(own.chain.resonances)


def by_the_folder(name, decay, legs_fn, parameters):
    """The sum over the folder's processes of one lepton, both beams, and the legs' given orders."""
    me, total = (
        jaxme.from_madgraph(folder(name), card={"MB": 0} if name != "single_top_whole" else {}),
        0,
    )
    whole = add(*decay.momenta.values())
    mass = np.sqrt(dot(whole, whole))
    back = whole._replace(x=-whole.x, y=-whole.y, z=-whole.z)
    for pdg, sign in product(me.processes, (1, -1)):
        pair = [0 if code == 21 else code for code in pdg[:2]][::sign]
        for legs in legs_fn(pdg) if sign > 0 or pdg[0] != pdg[1] else ():
            beams = [FourVector(mass / 2, 0 * mass, 0 * mass, s * mass / 2) for s in (sign, -sign)]
            momenta = np.array([*beams, *(boost(p, back, mass) for p in decay.of(legs))])
            total += density(*pair) * me(pdg, np.moveaxis(momenta, -1, 0), parameters)[:2]
    return total


@pytest.mark.parametrize("charge", [1, -1])
def test_single_top_is_the_sum_of_its_processes_and_its_width_follows_the_mass(charge, x64):
    own, legs = (
        reaction("single_top_whole"),
        ["top_lep.b", "top_lep.w.lepton", "top_lep.w.neutrino", "light"],
    )
    decay, model = drawn(own, mt=180.0)
    r, s = (80.4 / 180) ** 2, (80.4 / 173) ** 2
    width = 1.4915 * (180 / 173) ** 3 * (1 - r) ** 2 * (1 + 2 * r) / ((1 - s) ** 2 * (1 + 2 * s))
    expected = by_the_folder(
        "single_top_whole",
        decay,
        lambda pdg: [legs] * (-11 * charge in pdg),
        {"MT": 180, "WT": width},
    )
    np.testing.assert_allclose(by_the_kernel(own, decay, model, 180, charge), expected, rtol=1e-7)


@pytest.mark.parametrize("charge", [1, -1])
def test_top_pairs_are_the_sum_of_their_processes_over_both_light_quarks(charge, x64):
    own = reaction("tt_whole")
    decay, model = drawn(own, {"WW": 2.5, "aS": 0.1})
    leptonic, (b, *light) = (own.chain.legs(under=top) for top in TOPS)
    orders = [[leptonic, [b, *light[::step]]][::charge] for step in (1, -1)]
    legs_fn = lambda pdg: [[*a, *b] for a, b in orders] * (-11 * charge in pdg)  # noqa: E731
    expected = by_the_folder("tt_whole", decay, legs_fn, {"WW": 2.5, "aS": 0.1})
    np.testing.assert_allclose(by_the_kernel(own, decay, model, 173, charge), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["wg", "wbb", "thq", "tw_dilepton"])
def test_a_shortened_square_is_the_whole_one_in_all_directions(name):
    own, me = (
        reaction(name),
        jaxme.from_madgraph(folder(name), card={"MB": 0} if name in ("wbb", "thq") else {}),
    )
    source = me.for_reactions.sources[0]
    parts = 70 * np.random.default_rng(5).normal(size=(len(own.chain.legs()), 3, 200))
    outgoing = [FourVector(np.linalg.norm(p, axis=0), *p) for p in parts - parts.mean(axis=0)]
    half = add(*outgoing).e / 2
    beams = [FourVector(half, 0 * half, 0 * half, sign * half) for sign in (1, -1)]
    variables = source.card.variables(source.recorded.variables, {})
    found = source.amplitude.on_host(outgoing, variables)
    for places, constant in zip(source.carried, source.constants, strict=True):
        if places in source.amplitude.common:
            total = add(*(outgoing[place - 2] for place in places))
            found /= abs(dot(total, total) + constant) ** 2
    expected = me(source.flavours[0].pdg, np.moveaxis([*beams, *outgoing], -1, 0))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(("card", "yukawa"), [({}, 180.0), ({"ymt": 150}, 150.0)])
def test_a_higgs_is_integrated_over_its_pole_and_the_yukawa_follows_unless_given(card, yukawa, x64):
    own = jaxme.Reaction.from_madgraph(folder("tth_gg"), card={"WT": 1.6, **card})
    decay, model = drawn(own, {"MH": 120.0}, mt=180.0)
    leptonic, (b, *light), pair = (own.chain.legs(under=path) for path in own.chain.children())
    orders = [[*leptonic, b, *light[::i], *pair[::j]] for i, j in product((1, -1), repeat=2)]
    given = {"MT": 180, "WT": 1.6, "ymt": yukawa, "MH": 120}
    on_pole = by_the_folder("tth_gg", decay, lambda pdg: orders, given)
    expected = on_pole * 2 * math.atan(30) * 120 * 6.382339e-3
    np.testing.assert_allclose(by_the_kernel(own, decay, model, 180, 1), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "final", "quarks"),
    [
        ("tth_gg", ["top_lep", "top_had", "higgs"], 6),
        ("three_body", ["top_lep", "light"], 2),
        ("wbb", ["w_lep", "b_1", "b_2"], 2),
        ("tw_dilepton", ["top_lep", "w_lep"], 1),
        ("ww", ["w_plus", "w_minus"], 0),
    ],
)
def test_the_tree_is_the_folders(name, final, quarks):
    chain = reaction(name).chain
    assert (chain.children(), len(chain.quarks)) == (final, quarks)
    masses = {path: each.mass for path, each in chain.resonances.items() if path not in chain.tops}
    assert masses == pytest.approx({path: 125 if path == "higgs" else 80.419 for path in masses})


@pytest.mark.parametrize(
    ("name", "card", "message"),
    [
        ("h4l", {}, "covers the leg lepton_1"),
        ("wza", {}, r"covers its leg w\+"),
        ("tj_mixed", {}, r"t\(b e\+ ve\) b~ does not have the tree of"),
        ("wbb_ew", {}, r"covers its legs .*b b~, which some diagrams give from a resonance"),
        ("single_top", {"WT": 0}, "t decays, so the card must give it one mass and a width"),
    ],
)
def test_a_tree_that_no_blocks_cover_is_refused(name, card, message):
    with pytest.raises(jaxme.InputError, match=f"{name}: .*{message}"):
        jaxme.Reaction.from_madgraph(folder(name), card=card)


def test_two_resonances_with_like_decays_are_not_taken_for_one(tmp_path):
    path = unpacked(DATA / "madgraph" / "thq.tar.gz", tmp_path)
    (first,) = path.glob("SubProcesses/P*")
    text = (first / "matrix.f").read_text().replace("d t h", "d t z").replace(": h >", ": z >")
    first.with_name("P2").mkdir()
    (first.with_name("P2") / "matrix.f").write_text(text)
    with pytest.raises(jaxme.InputError, match=r"z\(b b~\) does not have the tree of .*h\(b b~\)"):
        jaxme.Reaction.from_madgraph(path)


def test_the_user_is_told_what_is_not_as_in_the_folder(caplog):
    with caplog.at_level(logging.WARNING, "jaxme"):
        jaxme.Reaction.from_madgraph(folder("wbb"))
        jaxme.Reaction.from_madgraph(folder("tt_whole"), card={"MB": 0})
    massless, conjugate = caplog.messages
    assert "wbb: the b quark is taken as massless" in massless and "conjugate" in conjugate


def test_a_declared_tree_has_its_own_poles_and_must_be_the_folders(x64):
    me, higgs = jaxme.from_madgraph(folder("tth_gg")), jaxme.Resonance(125.0, 0.0, B_PAIR)
    own, read = jaxme.Reaction("tth", TOPS | {"higgs": higgs}, me), reaction("tth_gg")
    decay, model = drawn(own)
    ratio = by_the_kernel(own, decay, model, 173, 1) / by_the_kernel(read, decay, model, 173, 1)
    assert 1e-4 < abs(ratio - 1).max() < 0.05 and "MH" not in own.matrix_element.parameters
    with pytest.raises(jaxme.InputError, match="does not have the tree of ttbb"):
        jaxme.Reaction("ttbb", TOPS | B_PAIR, me)
    with pytest.raises(jaxme.InputError, match="top_had must have the mass 'mt'"):
        jaxme.Reaction("tth", TOPS | {"higgs": higgs, "top_had": replace(TOP_HAD, mass=173)}, me)
    with pytest.raises(jaxme.InputError, match="top_lep needs a width"):
        jaxme.Reaction("tth", TOPS | {"higgs": higgs, "top_lep": replace(TOP_LEP, width=0)}, me)


@pytest.mark.parametrize(
    ("name", "preset", "jets", "parameter", "message"),
    [
        ("tth_gg", "lhc", {}, None, "Set selection.min_jets = 6"),
        ("tw_dilepton", "lhc", {}, None, "ends in -dilepton"),
        ("single_top", "lhc-v2", {}, None, "max_jets to at most 5"),
        ("single_top", "lhc", {}, "MH", "nothing depends on .*leave to fit: Gf, MZ, WT"),
        ("single_top", "lhc", {}, "MT", "nothing depends on the parameter 'MT'"),
    ],
)
def test_a_theory_that_does_not_fit_is_refused(name, preset, jets, parameter, message):
    parameters = [jaxme.Parameter(parameter, 125, 120, 130)] if parameter else []
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.Theory(signal=reaction(name), parameters=parameters).bind(
            no_background(preset, selection=jets)
        )


def test_a_shipped_background_is_refused_with_other_jets():
    config = jaxme.load_config(selection={"min_jets": 2})
    theory = jaxme.Theory(signal=reaction("single_top"))
    with pytest.raises(jaxme.InputError, match=r"W \+ jets needs selection.min_jets = 4, not 2"):
        jaxme.generate(1, config, theory=theory, signal_fraction=0)


def test_a_reaction_is_known_by_its_content():
    def bound(name, card=None, values=None):
        own = jaxme.Reaction.from_madgraph(folder(name), card=card, name="any")
        theory = jaxme.Theory(signal=own).bind(jets_config(own), values)
        return theory, cache_name(theory.model, theory.processes[0])

    (first, key), (again, same) = bound("single_top"), bound("single_top")
    assert len({reaction("single_top"), reaction("single_top_whole")}) == 2
    assert key == same and first.processes == again.processes and not differences(first, again)
    others = [
        bound("single_top_whole"),
        bound("single_top", {"WW": 2.1}),
        bound("single_top", {"WT": 1.4915}),
        bound("single_top", values={"WW": 2.1}),
    ]
    for other, name in others:
        assert name != key and differences(first, other) == ["process signal"]


def test_top_pairs_from_a_folder_get_what_the_shipped_ones_learned():
    for preset in ("lhc", "lhc-v2"):
        shipped = jaxme.Theory().bind(preset).processes[0]
        own = jaxme.Theory(signal=reaction("tt_whole")).bind(preset).processes[0]
        assert own.integrator.network is shipped.integrator.network is not None
        assert own.reaction.corrected == shipped.reaction.corrected and own != shipped
