"""The report, the tables and the blinding."""

import base64
import io
import json
import re
import shutil
import tarfile

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from toy_analysis import DATA_MASS, toy_columns, write_analysis

import jaxme
from jaxme.analysis import blinding, spectra
from jaxme.cli.main import cli
from jaxme.report import distributions, latex, outputs, scan

pytestmark = pytest.mark.slow
NAME = '<script>document.title = "run"</script> 5% & $x_1$ \\input{a} ü\xa0漢'
PHRASE = "correct horse"
VARIATIONS = [
    {"name": NAME, "category": NAME, "jets": {"scale": 0.01, "flavour": "b"}, "profile": True},
    {"name": "1-2", "weights": "weight_same"},
]
OPTIONS = {
    "blind": PHRASE,
    "title": NAME,
    "luminosity": 36.3,
    "background": [{"name": "_" + NAME, "files": "w.parquet"}],
}


@pytest.fixture(scope="module")
def both(run, folder):
    """The folder is written unblinded first, which must leave no trace."""
    opened = run(VARIATIONS, unblind=True, report=True, **OPTIONS)
    shutil.copy(folder / "out" / "report.html", folder / "unblinded.html")
    hidden = run(VARIATIONS, report=True, **OPTIONS)
    shutil.copytree(folder / "out", folder / "blinded", ignore=shutil.ignore_patterns("*.npy"))
    return opened, hidden


def texts(folder):
    """Every file's text, with what the page and the archive hold."""
    for path in (each for each in folder.rglob("*") if each.is_file() and each.suffix != ".pdf"):
        data = path.read_bytes()
        if path.suffix == ".gz":
            with tarfile.open(fileobj=io.BytesIO(data)) as archive:
                data = b"".join(archive.extractfile(each).read() for each in archive)
        text = data.decode()
        for image in re.findall(r"base64,([^\"]+)", text):
            yield path.name, " ".join(re.findall(r">([^<]+)<", base64.b64decode(image).decode()))
        yield path.name, re.sub(r"base64,[^\"]+", "", text)


def test_blinding_moves_every_mass_of_the_data_and_nothing_else(both, folder):
    opened, hidden = (each.result for each in both)
    offset = blinding.offset(PHRASE)
    assert offset == pytest.approx(-2.8416928917, abs=1e-9) and blinding.offset("other") != offset
    assert hidden.blinded and not opened.blinded and hidden.systematics == opened.systematics

    def masses(result):
        rows = [result.details["unprofiled"], *result.details["subsets"]]
        return [
            result.mt,
            *(fit.mt for fit in result.fit.channels.values()),
            *(r["mt"] for r in rows),
        ]

    assert masses(hidden) == pytest.approx([mass + offset for mass in masses(opened)])
    assert hidden.fit._posterior is None
    for name, text in texts(folder / "blinded"):
        assert PHRASE not in text and distributions.TOP_MASS not in text, name
        numbers = [float(word) for word in re.findall(r"\b1\d\d\.\d{2,}", text)]
        near = 1e-4 if name.startswith("calibration") else 0.0051
        assert not [x for x in numbers for mass in masses(opened) if abs(x - mass) < near], name
    assert distributions.TOP_MASS in (folder / "unblinded.html").read_text("utf-8")


def test_a_warning_does_not_give_the_mass_away(run):
    signal = [{"files": f"mc_{mt}.parquet", "mt": mt} for mt in (168, 172.5)]
    shown, hidden = (
        [
            text
            for text in run(
                data="mc_177.parquet", signal=signal, background=[], **more
            ).result.warnings
            if "calibrated range" in text
        ]
        for more in ({}, {"blind": PHRASE})
    )
    assert "m_t = 17" in shown[0] and hidden == ["the mass is outside the calibrated range"]


def test_histograms_hold_the_yields(both):
    findings = both[0]
    for stack in spectra.simulated(findings, list(distributions.quantities(findings))):
        found = {name: each.values.sum() for name, each in stack.items()}
        assert found == pytest.approx(findings.composition.yields)


def test_control_plots_are_at_the_fitted_values_and_have_the_variations_as_bands(both):
    """The toy's b jets follow the mass, and the variation scales them by 1%."""
    opened, hidden = both
    quantity = spectra.Quantity("", "", (400, 3.0, 5.5), lambda e: np.log(e.jet_pt[:, 0]))
    centres = np.linspace(3.0, 5.5, 801)[1::2]
    fit = opened.result.fit
    for findings, mt in ((opened, fit.mt), (hidden, 172.5)):
        (stack,) = spectra.simulated(findings, [quantity])
        found = np.average(centres, weights=stack["signal"].values)
        events = jaxme.read_events(toy_columns(6000, 1, mt), scale_jets=fit.kjes)[0]
        assert found == pytest.approx(np.log(events.jet_pt[:, 0]).mean(), abs=1e-3)
    assert abs(fit.mt - DATA_MASS) < 1.2

    above = quantity._replace(bins=(2, np.log(85) - 1, np.log(85) + 1))
    pools, yields = opened.varier.pools, opened.composition.yields
    expected = 0
    for name, pool in pools.items():
        is_near = np.abs(np.log(pool.nominal.events.jet_pt[:, 0] / 85)) < 0.01
        expected += yields[name] * is_near.mean() / 2
    (variances,) = spectra.systematic_variances(opened, [above])
    assert np.sqrt(variances) == pytest.approx([expected] * 2, rel=0.1)


def test_the_scan_has_the_width_of_the_fit_and_is_blinded_with_it(both):
    for findings in both:
        masses, values = scan.along_mass(findings).axes[0].lines[0].get_data()
        unprofiled = findings.result.details["unprofiled"]
        inside = masses[values < 1]
        assert inside.mean() == pytest.approx(unprofiled["mt"], abs=0.05)
        assert np.ptp(inside) / 2 == pytest.approx(unprofiled["mt_error"], rel=0.25)
        total = np.sqrt(scan.total_covariance(findings)[0, 0])
        assert total == pytest.approx(findings.result.mt_total_error, rel=0.01)


def test_each_figure_is_a_pdf_and_no_other_is_replaced(both, folder):
    page, figures = (
        (folder / "blinded" / "report.html").read_text("utf-8"),
        folder / "blinded" / "figures",
    )
    assert "√s = 1.96 TeV, 36.3 fb⁻¹" in page and "&nbsp;*</td>" in page
    assert both[1].result.details["approximated"] == [NAME]
    assert len(list(figures.iterdir())) == page.count("<img")
    assert all(path.read_bytes().startswith(b"%PDF") for path in figures.iterdir())
    assert not list(figures.glob("*top_mass*")) and (figures / "contour.pdf").exists()
    outputs.check(folder / "blinded", both[1].varier.plan)
    (figures / "scan.pdf").write_bytes(b"my own")
    with pytest.raises(jaxme.InputError, match="scan.pdf is not from 'jaxme analyse'"):
        outputs.check(folder / "blinded", both[1].varier.plan)


def test_the_hepdata_submission_is_valid(both, folder):
    from hepdata_validator.full_submission_validator import FullSubmissionValidator

    path = folder / "blinded" / "hepdata.tar.gz"
    validator = FullSubmissionValidator()
    assert validator.validate(archive=str(path)), validator.get_messages()
    with tarfile.open(path) as archive:
        mass, budget = (
            yaml.safe_load(archive.extractfile(f"{name}.yaml"))
            for name in ("top-quark_mass", "systematic_uncertainties")
        )
    (value,) = mass["dependent_variables"][0]["values"]
    total = sum(error["symerror"] ** 2 for error in value["errors"]) ** 0.5
    assert (value["value"], total) == pytest.approx(
        (both[1].result.mt, both[1].result.mt_total_error), rel=1e-4
    )
    names = [each["value"] for each in budget["independent_variables"][0]["values"]]
    assert names[:2] == [NAME.replace("$", "\\$"), '"1-2"']


def test_names_stay_text_in_latex(both, folder):
    expected = r"{[a] 5\% \& \$x\_1\$ \textbackslash{}input\{a\} \textless{}\textasciitilde{}}"
    assert latex.text(r"[a] 5% & $x_1$ \input{a} <~") == expected
    table = (folder / "blinded" / "budget.tex").read_text("utf-8")
    assert latex.text(NAME) in table and "\\input" not in table and "(blinded)" in table
    rows = [row for row in table.splitlines() if row.endswith("\\\\") and "multicolumn" not in row]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows} == {3}


def test_the_command_prints_what_it_stores(both, folder, toy_densities):
    path = write_analysis(folder, VARIATIONS, **OPTIONS)
    words = ["analyse", str(path), "-o", str(folder / "out"), "--jobs", "1", "--json"]
    done = CliRunner().invoke(cli, words, catch_exceptions=False)
    printed = json.loads(done.stdout)
    assert printed == json.loads((folder / "out" / "result.json").read_text("utf-8"))
    assert printed["blinded"] and printed["mt"] == both[1].result.mt
    assert printed["systematics"][1]["down"] is None and printed["format_version"] == 1
    assert f"{both[1].result.mt:.2f}" in str(both[1].result) and "BLINDED" in repr(both[1].result)


@pytest.mark.release
@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_in_a_browser(both, folder, width):
    from playwright.sync_api import sync_playwright

    names = "chromium", "chromium-browser", "google-chrome"
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("no Chromium on the path")
    address = (folder / "blinded" / "report.html").as_uri()
    with sync_playwright() as playwright:
        offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=program, args=offline)
        page = browser.new_page(viewport={"width": width, "height": 800})
        requests, complaints = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints and page.locator("script").count() == 0
        assert page.title() == NAME and NAME in page.locator("tr.entry").first.inner_text()
        assert f"{both[1].result.mt:.2f}" in page.inner_text("#mass")
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width])")
        assert len(sizes) >= 14 and all(natural > 0 and shown > 300 for natural, shown in sizes)
        links = page.evaluate("[...document.links].map(each => each.getAttribute('href'))")
        assert links and all(page.locator(link).count() == 1 for link in links)
        browser.close()
