"""MadGraph's folders give what their Fortran gives, or a refusal; see tests/data/README.md."""

import json
import re
import shutil

import jax
import numpy as np
import pytest
from support import DATA, unpacked

import jaxme

VALUES = json.loads((DATA / "madgraph" / "values.json").read_text())
TOP = VALUES["single_top"]
MATRIX, VERTEX, CARD = "SubProcesses/P*/matrix.f", "Source/DHELAS/FFV2_3.f", "Cards/param_card.dat"


@pytest.fixture
def folder_of(tmp_path):
    return lambda name: unpacked(DATA / "madgraph" / f"{name}.tar.gz", tmp_path / "an [odd] name")


def edit(folder, file, old, new):
    (path,) = folder.glob(file)
    text, count = re.subn(old, new, path.read_text(), flags=re.S)
    assert count
    path.write_text(text)
    return folder


@pytest.mark.parametrize("name", VALUES)
def test_the_values_of_the_fortran(folder_of, name):
    case = VALUES[name]
    me = jaxme.from_madgraph(folder_of(case["folder"]), card=case.get("card"))
    np.testing.assert_allclose(me(case["pdg"], case["momenta"]), case["me2"], rtol=1e-9)
    if "varied" in case:
        found = me(case["pdg"], case["momenta"], parameters=case["varied"])
        np.testing.assert_allclose(found, case["me2_varied"], rtol=1e-9)
    assert not jax.config.jax_enable_x64


@pytest.mark.release
def test_every_reference_point(shared, tmp_path):
    reference = shared / "reference" / "madgraph"
    for case in json.loads((reference / "processes_me.json").read_text())["processes"]:
        folder = unpacked(reference / case["standalone"], tmp_path / case["name"])
        me = jaxme.from_madgraph(folder, card=case["card_changes"])
        momenta = [point["momenta"] for point in case["points"]]
        for key, parameters in (("me2", None), ("me2_varied", case["varied"])):
            expected = [point[key] for point in case["points"]]
            np.testing.assert_allclose(me(case["pdg"], momenta, parameters), expected, rtol=1e-9)


def test_a_whole_folder_has_all_its_flavours(folder_of):
    """Gluons and four quarks, two charges, two leptons and two decays of the other W."""
    me = jaxme.from_madgraph(folder_of("tt_whole"))
    assert len(me.processes) == 5 * 2 * 2 * 2
    assert (4, -4, 5, 4, -3, -5, 13, -14) in me.processes
    with pytest.raises(
        jaxme.InputError, match=r"no process \[5, -5, 6, -6\].*others in .processes"
    ):
        me([5, -5, 6, -6], np.zeros((1, 4, 4)))


def test_gradients_and_a_value_for_each_point(folder_of):
    """Near its pole the top gives 1 / ((p^2 - m^2)^2 + m^2 Gamma^2)."""
    me, momenta = jaxme.from_madgraph(folder_of("single_top")), np.array(TOP["momenta"])
    top = momenta[:, 3:].sum(axis=1)
    virtuality = top[:, 0] ** 2 - (top[:, 1:] ** 2).sum(axis=1) - 173.0**2
    widths = np.array([1.0, 1.5, 2.0])

    def logs(momenta, widths):
        return jax.numpy.log(me(TOP["pdg"], momenta, {"wt": widths})).sum()

    with jax.enable_x64(True):
        by_momenta, by_width = jax.jit(jax.grad(logs, (0, 1)))(momenta, widths)
        step = 1e-6 * np.random.default_rng(0).normal(size=momenta.shape)
        change = float(logs(momenta + step, widths) - logs(momenta - step, widths)) / 2
    expected = -2 * 173.0**2 * widths / (virtuality**2 + (173 * widths) ** 2)
    np.testing.assert_allclose(by_width, expected, rtol=1e-9)
    assert (np.asarray(by_momenta) * step).sum() == pytest.approx(change, rel=1e-5)
    with pytest.raises(jaxme.InputError, match="needs float64"):
        jax.grad(logs)(momenta, widths)


def test_a_card_as_users_edit_it(folder_of):
    folder = edit(folder_of("single_top"), CARD, r"6 1.730000e\+02 # MT", "6\t1.71D+02")
    edit(folder, CARD, r"DECAY +6 1.491500e\+00 # WT", "decay 6 Auto\n  1.0  2  5  24 # b W")
    (folder / CARD).write_text((folder / CARD).read_text(), "utf-8-sig", newline="\r\n")
    with pytest.raises(jaxme.InputError, match="WT is 'auto' in param_card.dat"):
        jaxme.from_madgraph(folder)
    me = jaxme.from_madgraph(folder, card={"WT": 1.4, "aS": 0.11, "ymt": 165})
    np.testing.assert_allclose(me(TOP["pdg"], TOP["momenta"]), TOP["me2_varied"], rtol=1e-9)
    for parameters, message in (
        ({"MW": 80.0}, "'MW' follows from the others"),
        ({"mtop": 170}, "'mtop' is not in the card. They are .*MT"),
        ({"MT": np.nan}, "MT = nan"),
        ({"MT": [170, 171]}, "the shape of MT"),
    ):
        with pytest.raises(jaxme.InputError, match=message):
            me(TOP["pdg"], TOP["momenta"], parameters)
    with pytest.raises(jaxme.InputError, match=r"must be \(points, 6, 4\)"):
        me(TOP["pdg"], TOP["momenta"][0])


def test_a_colour_matrix_that_is_packed_as_a_triangle(folder_of):
    """Its entries beside the diagonal are doubled."""
    folder, case = folder_of("tth_gg"), VALUES["tth_gg_massless_b"]
    packed = "INTEGER CF(3), CF_INDEX, DENOM\n      DATA DENOM/3/\n"
    edit(folder, MATRIX, r"REAL\*8 CF\(NCOLOR,NCOLOR\)", packed)
    edit(folder, MATRIX, r"DATA \(CF\(I,  1\).*?/.*?/", "DATA (CF(I),I=1,2) /144,-36/")
    edit(folder, MATRIX, r"DATA \(CF\(I,  2\).*?/.*?/", "DATA (CF(I),I=3,3) /144/")
    edit(folder, MATRIX, r"MATRIX = 0.D0", "MATRIX = 0.D0\n      CF_INDEX = 0")
    edit(folder, MATRIX, r"DO J = 1, NCOLOR", "DO J = I, NCOLOR\n      CF_INDEX = CF_INDEX + 1")
    edit(folder, MATRIX, r"CF\(J,I\)", "CF(CF_INDEX)")
    edit(folder, MATRIX, r"DCONJG\(JAMP\(I\)\)", "DCONJG(JAMP(I))/DENOM")
    found = jaxme.from_madgraph(folder, case["card"])(case["pdg"], case["momenta"])
    np.testing.assert_allclose(found, case["me2"], rtol=1e-9)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (MATRIX, r"      JAMP\(1\) =.*", "", "MATRIX, it has no END"),
        (MATRIX, r"      DATA \(NHEL\(I, +3\)[^\n]*", "", "helicities is not complete"),
        (MATRIX, r"CALL OXXXXX", "CALL TXXXXX", "routine TXXXXX is missing or not understood"),
        (MATRIX, r"MATRIX = 0.D0", "CALL SYSTEM('ls')", "'LS' is not understood"),
        (MATRIX, r"MATRIX = 0.D0", "GOTO 10", "GOTO10 is not understood"),
        (MATRIX, r"e\+ ve", "e+ n1", "particle n1 is not known"),
        (MATRIX, r"NCOLOR=1", "NCOLOR=5000", "over 1500000 terms"),
        (MATRIX, r"DO J = 1, NCOLOR", "DO J = 1, 2000000000", "too large"),
        (MATRIX, r"^.*", "\0\1 binary", "no comment names its process"),
        (VERTEX, r"      V3\(5\)=.*?V3\(6\)", "      V3(6)", "does not set all of its result"),
        (VERTEX, r"      OM3 = 0D0", "      CALL FFV2_3(F1,F2,COUP,M3,W3,V3)", "calls itself"),
        (VERTEX, r"OM3=1D0/M3\*\*2", "OM3=FORM_FACTOR(M3)", "FORM_FACTOR is not understood"),
        (VERTEX, r"OM3=1D0/M3\*\*2", "OM3=9**9**9", "a power of 387420489"),
        (VERTEX, r"\(F1, F2, COUP,", "(F1, COUP,", "do not fit together"),
        ("Source/MODEL/couplings1.f", r"MDL_EE", "MYFN(MDL_EE)", "needs MYFN"),
        ("Source/MODEL/couplings1.f", r" GC_100 =", " IF (G.GT.1) GC_100 =", r"IF\(G.GT.1\)"),
        (CARD, r"[^\n]*# Gf", "", "Gf is 'missing'"),
    ],
)
def test_what_is_damaged_or_unknown_is_named(folder_of, file, old, new, message):
    folder = edit(folder_of("single_top"), file, old, new)
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.from_madgraph(folder)(TOP["pdg"], TOP["momenta"])


def test_folders_of_other_kinds_are_refused(folder_of, tmp_path):
    (oversized := folder_of("ww") / CARD).write_bytes(b"#" * (2**24 + 1))
    shutil.rmtree((bare := folder_of("h4l")) / "Source" / "MODEL")
    for folder, message in (
        (folder_of("polarised"), r"w\+\{0\} is polarised"),
        (folder_of("orders"), "squared coupling orders"),
        (oversized.parents[1], "more text than the limit"),
        (bare, "param_read.inc is missing"),
        (tmp_path, "not a folder that MadGraph"),
    ):
        with pytest.raises(jaxme.InputError, match=message):
            jaxme.from_madgraph(folder)
