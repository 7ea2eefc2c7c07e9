import numpy as np
import pytest
from event_examples import CASES

import jaxme
from jaxme.api.models import make_model
from jaxme.io.lhapdf import read_pdf
from jaxme.io.pdf_search import find_member
from jaxme.physics.pdf import FLAVOURS, xf

SUBGRIDS = np.geomspace(2, 64, 6), np.geomspace(64, 2048, 6)
X = np.geomspace(1e-5, 1, 21)


def exact(x, q, part):
    """Quadratic in both logarithms, so inner cells are exact; it jumps between the subgrids."""
    return (1 + np.log(x) ** 2) * (part + np.log(q * q) ** 2)


def write_set(folder, scales=SUBGRIDS):
    lines = ["# comment", "Format: lhagrid1", "---"]
    for part, qs in enumerate(scales):
        lines += [" ".join(map(str, X)), " ".join(map(str, qs)), "0 2 22"]
        lines += [f"{exact(x, q, part)} {2 * exact(x, q, part)} 7" for x in X for q in qs] + ["---"]
    (folder / "Toy").mkdir()
    (folder / "Toy" / "Toy_0000.dat").write_bytes("\r\n".join(lines).encode())
    return folder / "Toy"


def test_cteq6l1_matches_pythia(x64):
    values = xf(read_pdf("CTEQ6L1"), 0.2, 172.5)
    np.testing.assert_allclose(values[np.array([7, 5])], [0.457565, 0.192290], rtol=1e-4)


def test_subgrids_by_name_on_the_data_path(tmp_path, monkeypatch, x64):
    write_set(tmp_path)
    monkeypatch.setenv("LHAPDF_DATA_PATH", f"/nowhere:{tmp_path}")
    grid, x = read_pdf("Toy"), np.array([3e-4, 0.02, 0.3])
    for part, q in enumerate((11.0, 300.0)):
        values = np.asarray(xf(grid, x, q))
        np.testing.assert_allclose(
            values[:, [5, 7]], exact(x, q, part)[:, None] * [1, 2], rtol=1e-10
        )
        assert not values[:, 6].any()


def test_bad_sets_are_named(tmp_path):
    with pytest.raises(jaxme.InputError, match="LHAPDF_DATA_PATH"):
        read_pdf("NoSuchSet")
    member = write_set(tmp_path, [np.geomspace(2, 64, 6)]) / "Toy_0000.dat"
    with pytest.raises(jaxme.InputError, match="Q from 2 to 64"):
        make_model(jaxme.load_config(physics={"pdf": str(member)}))
    member.write_bytes(member.read_bytes()[:-200])
    with pytest.raises(jaxme.InputError, match="Toy_0000.dat.*truncated"):
        read_pdf(str(member.parent))


@pytest.mark.parametrize("name", ["CT10nlo", "NNPDF31_lo_as_0130"])
def test_public_sets_match_neopdf(name, shared, tmp_path, monkeypatch, x64):
    neopdf = pytest.importorskip("neopdf.pdf")
    source, folder = shared / "public" / "pdf", tmp_path / name
    folder.mkdir()
    (folder / f"{name}_0000.dat").write_bytes((source / name / f"{name}_0000.dat").read_bytes())
    # NeoPDF needs an .info, which one set lacks. With all files in place it fetches nothing.
    info = (
        (source / "CT10nlo" / "CT10nlo.info").read_text().replace("NumMembers: 53", "NumMembers: 1")
    )
    (folder / f"{name}.info").write_text(info.replace("ForcePositive: 1", "ForcePositive: 0"))
    monkeypatch.setenv("NEOPDF_DATA_PATH", str(tmp_path))
    theirs, grid = neopdf.PDF(name, 0), read_pdf(str(folder))
    rng = np.random.default_rng(0)
    for q in (2.0, 4.5, 5.1, 80.4, 172.5, 9000.0):
        x = np.exp(rng.uniform(np.log(1e-7), np.log(0.95), 30))
        expected = [[theirs.xfxQ2(code, point, q * q) for code in FLAVOURS] for point in x]
        np.testing.assert_allclose(xf(grid, x, q), expected, rtol=1e-6, atol=1e-14)


PLAIN = (CASES / "toy_plain_0000.dat").read_text()
SIGNED = "---\n0.1 0.2 0.5 1\n2 9\n21 2\n" + "1.5e+00 -2.5e-01\n" * 7 + "1.5 1e-100\n---\n"


def assert_same_grid(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


def read_text(folder, text, encoding="utf-8"):
    (folder / "Toy_0000.dat").write_text(text, encoding)
    return read_pdf(str(folder / "Toy_0000.dat"))


def test_an_indented_separator():
    names = "toy_indented_0000.dat", "toy_plain_0000.dat"
    assert_same_grid(*(read_pdf(str(CASES / name)) for name in names))


@pytest.mark.parametrize(
    "text",
    [
        SIGNED.replace(" -2", "-2"),
        SIGNED.replace("\n", " \t\n\t "),
        SIGNED.replace("e-01\n", "e-01 # x, Q\n").replace("2 9", "+2. 9.0 ! GeV"),
        SIGNED.replace("21 2\n", "21 2,\n  # 3 4\n\n").replace("0.1", ".1"),
        SIGNED.replace("e", "D"),
        SIGNED.replace("1e-100", "1.0-100"),
        "SetDesc: 'by M\xfcller --- 2'\nParticle: '2212' # proton\n" + SIGNED,
    ],
)
@pytest.mark.parametrize("encoding", ["latin-1", "utf-16"])
def test_numbers_are_parsed_as_in_cpp(tmp_path, text, encoding):
    expected = read_text(tmp_path, SIGNED)
    assert expected.values[0, 0, [5, 7]].tolist() == [1.5, -0.25]
    assert_same_grid(read_text(tmp_path, text, encoding), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SIGNED.replace("1.5 1e", "1_5 1e"), "needs 16 finite values"),
        (SIGNED.replace("1.5 1e", "nan 1e"), "needs 16 finite values"),
        (SIGNED.replace("1.5 1e", "1 1 1e"), "needs 16 finite values"),
        ("---\n" + (" ".join(map(str, range(1, 2000))) + "\n") * 3 + "---\n", "limit"),
        ("Particle: 211\n" + SIGNED, "Particle: 211"),
        ("Particle: -2212\n" + SIGNED, "collider.beams"),
    ],
)
def test_faulty_grids(tmp_path, text, message):
    with pytest.raises(jaxme.InputError, match=message):
        read_text(tmp_path, text)


def test_the_particle_of_the_set(tmp_path):
    (tmp_path / "Toy.info").write_text("Particle: 1000822080\r\n", "utf-8-sig")
    with pytest.raises(jaxme.InputError, match="Particle: 1000822080"):
        read_text(tmp_path, PLAIN)
    assert read_text(tmp_path, "Particle: 2212\n" + PLAIN).values.any()


def test_lhapath(tmp_path, monkeypatch):
    member = write_set(tmp_path) / "Toy_0000.dat"
    monkeypatch.delenv("LHAPDF_DATA_PATH", raising=False)
    monkeypatch.setenv("LHAPATH", f"{tmp_path}::")
    assert find_member("Toy/0") == member


@pytest.mark.parametrize("name", ["Toy/0", "Toy", "./Toy/0", "Toy/Toy_0000.dat"])
def test_a_set_beside_the_configuration_comes_first(tmp_path, monkeypatch, name):
    (tmp_path / "analysis").mkdir()
    member = write_set(tmp_path / "analysis") / "Toy_0000.dat"
    write_set(tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "analysis" / "c.toml").write_text(f"physics.pdf = '{name}'")
    assert find_member(jaxme.load_config("analysis/c.toml").physics.pdf) == member
