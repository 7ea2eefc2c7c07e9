"""jaxme check, and every preset's kernels as an accelerator would be given them."""

import json
import logging
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from support import ROOT, cli

import jaxme
from jaxme.cli import main
from jaxme.engine import compiled, schedule, store
from jaxme.io.config import PRESETS
from jaxme.machine_check import cases, comparisons, report, starts
from jaxme.physics import ttbar
from jaxme.tuning import ACCELERATOR, tuned

#: An accelerator's code, at a size that a CPU can run
SMALL_ACCELERATOR = ACCELERATOR._replace(events=16, capacity=192, lanes=8, experiments=8)


def run_check(*arguments):
    logger = logging.getLogger("jaxme")
    level = logger.level
    try:
        return CliRunner().invoke(main.cli, ["check", *arguments], catch_exceptions=False)
    finally:
        logger.setLevel(level)


@contextmanager
def recording_kernels():
    """The first call of each kernel, with the shapes of its arrays."""
    calls, real = {}, compiled.Kernel.__call__

    def spy(kernel, *arguments):
        pairs = list(zip(arguments, kernel.is_static, strict=False))
        constants = tuple(value if static else None for value, static in pairs)
        leaves, tree = jax.tree.flatten([None if static else value for value, static in pairs])
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            kinds = [jax.ShapeDtypeStruct(*compiled._kind(leaf)[:2]) for leaf in leaves]
            calls.setdefault((kernel, constants, tree), (kinds, jax.config.jax_enable_x64))
        return real(kernel, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled.Kernel, "__call__", spy)
        yield calls


def lowered_for_accelerators(calls):
    """The kernels' names, once each has passed."""
    for (kernel, constants, tree), (kinds, x64) in calls.items():
        # Every static whole number is a count of lanes.
        constants = [SMALL_ACCELERATOR.lanes if type(c) is int else c for c in constants]

        def fn(*arrays, kernel=kernel, constants=constants, tree=tree):
            rows = zip(constants, tree.unflatten(arrays), kernel.is_static, strict=False)
            return kernel.fn(*(constant if static else value for constant, value, static in rows))

        # What needs float64 stays off a TPU.
        with jax.enable_x64(x64), tuned(ACCELERATOR):
            platforms = ["cuda"] if x64 else ["cuda", "tpu"]
            text = jax.export.export(store.trace(fn, kinds).run, platforms=platforms)(*kinds)
        assert not faults_of(text.mlir_module(), x64), kernel.fn.__name__
    return {kernel.fn.__name__ for kernel, *_ in calls}


def faults_of(text, x64=False):
    """What would be slow, imprecise or not reproducible on an accelerator."""
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    scatters = re.findall(r'"stablehlo.scatter"(.*)\n(.*)\n(.*)', text)
    found = {
        "float64": not x64 and re.search(r"[<x]f64>", text),
        "a pin": "optimization_barrier" in text,
        "a short product": any("HIGHEST, HIGHEST" not in line for line in products),
        # XLA's own rule: only whole numbers may be added at a repeated index.
        "a scatter in any order": any(
            "unique_indices = true" not in head and not re.search(r"stablehlo.add.*i\d+>", body)
            for head, _, body in scatters
        ),
    }
    return [name for name, is_there in found.items() if is_there]


def test_the_faults_of_a_lowering_are_seen():
    def text_of(fn):
        export_fn = jax.export.export(jax.jit(fn), platforms=["cuda", "tpu"])
        return export_fn(np.ones(3, np.float32), np.zeros(3, np.int32)).mlir_module()

    def careless(x, i):
        return jax.lax.optimization_barrier(x.at[i].add(x) @ x)

    def careful(x, i):
        return x.at[i].add(x, unique_indices=True), i.at[i].add(1)

    assert faults_of(text_of(careless)) == ["a pin", "a short product", "a scatter in any order"]
    assert faults_of(text_of(careful)) == []
    with jax.enable_x64(True):
        assert faults_of(text_of(lambda x, i: x.astype(float))) == ["float64"]


@pytest.fixture(scope="module")
def checked():
    """The command's result, and its kernels. Even its cold start has the tests' cache."""
    ours = SimpleNamespace(TemporaryDirectory=lambda: nullcontext(os.environ["JAXME_CACHE"]))
    with pytest.MonkeyPatch.context() as patch, recording_kernels() as calls:
        patch.setattr(starts, "tempfile", ours)
        done = run_check("--json")
    for name in ("cold", "warm"):
        os.remove(f"{os.environ['JAXME_CACHE']}/{name}.parquet")
    return done, calls


@pytest.mark.slow
def test_this_machine_passes(checked):
    """After a change that moves the points, run experiments/make_presets.py --steps check."""
    found = json.loads(checked[0].stdout)
    assert [check for check in found["checks"] if not check["passed"]] == []
    assert checked[0].exit_code == 0 and found["passed"] is True and found["warnings"] == []
    assert (found["device"], found["jax"]) == ("cpu:0", jax.__version__)
    assert len(found["checks"]) == 1 + 10 * len(cases.SAMPLES)
    assert found["events_per_second_by_preset"].keys() == cases.SAMPLES.keys()
    figures = "events_per_second", "cold_start_seconds", "warm_start_seconds", "peak_host_bytes"
    assert min(found[key] for key in figures) > 0


@pytest.mark.slow
def test_the_checks_kernels_lower_for_accelerators(checked):
    """Those of the densities, sigma_obs, the fit and pseudo-experiments, for each kind."""
    names = lowered_for_accelerators(checked[1])
    assert {"whole_pass", "background_integrals", "drain", "_weigh", "project", "_fit_all"} <= names


@pytest.mark.slow
@pytest.mark.parametrize("preset", sorted(set(PRESETS) - set(cases.SAMPLES)))
def test_the_other_presets_integrate_and_lower_for_accelerators(preset):
    """The Tevatron's events can happen at the LHC too, and look as much like top pairs there."""
    twin = preset.replace("delphes-cms", "lhc-v2").replace("lhc", "tevatron")
    twin = twin.replace("dilepton-v2", "dilepton")
    with recording_kernels() as calls:
        weights = jaxme.compute_weights(cases.events_of(twin), preset, max_events=32)
    assert (weights.status == "ok").all()
    expected = cases.stored_weights(twin)
    expected = expected[np.isin(expected.event, weights.event)]
    assert np.corrcoef(weights.log_ratio(), expected.log_ratio())[0, 1] > 0.85
    top_like = expected.log_ratio() > 0
    masses = [each.log_probabilities()[0][top_like, :, 10] for each in (weights, expected)]
    slopes = [logs[:, 18] - logs[:, 6] for logs in masses]
    assert np.corrcoef(slopes)[0, 1] > 0.85
    assert "whole_pass" in lowered_for_accelerators(calls)


@pytest.mark.slow
def test_a_kernel_that_is_one_percent_wrong_fails(monkeypatch):
    """Only the integrand of the signal's density is traced again."""
    monkeypatch.setitem(ttbar.PRODUCTION, "qq", lambda *a: 1.01 * ttbar.quark_production(*a))
    monkeypatch.setattr(store, "origin_digest", lambda signature: None)
    kernel = compiled.compiled(schedule.whole_pass, "integrand")
    monkeypatch.setattr(kernel, "_traced", {})
    monkeypatch.setattr(kernel, "_programs", {})
    weights = jaxme.compute_weights(cases.events_of("tevatron"))
    checks = comparisons.densities(weights, cases.stored_weights("tevatron"))
    (failed,) = (check for check in checks if not check.passed)
    assert failed.name == "ln P of the signal" and failed.difference == pytest.approx(0.01, 0.05)


@pytest.mark.parametrize("harm", [1.0, np.nan, -np.inf])
def test_one_wrong_event_fails(harm):
    right = cases.stored_weights("tevatron")
    wrong = replace(right, log_signal=right.log_signal.copy())
    wrong.log_signal[right.signal_error.argmin()] += harm
    failed = [check.name for check in comparisons.densities(wrong, right) if not check.passed]
    assert "ln P of the signal, worst event" in failed and "background" not in str(failed)
    assert comparisons.identical("again", wrong, right).difference == 1
    assert comparisons.identical("again", right, right).passed


def test_wrong_normalisations_and_fits_fail(monkeypatch):
    def stored(name, factor):
        return cases.stored_estimate("tevatron", name) * factor

    sigmas = {"signal": stored("signal", 1.005), "background": stored("background", 1.1)}
    monkeypatch.setattr(cases, "rough_sigmas", lambda preset: sigmas)
    monkeypatch.setattr(cases, "fitted", lambda weights: stored("fit", [[1.0003], [1]]))
    monkeypatch.setattr(cases, "experiments", lambda _: stored("experiments", [[[1]], [[1.02]]]))
    checks = [*comparisons.normalisations("tevatron"), *comparisons.fits("tevatron")]
    assert [check.passed for check in checks] == 4 * [False]


def test_an_error_is_a_failed_check_and_the_rest_still_run(monkeypatch):
    def exhausted(*_):
        raise RuntimeError("RESOURCE_EXHAUSTED: out of memory\nand a long trace")

    monkeypatch.setattr(starts, "cold_and_warm", exhausted)
    monkeypatch.setattr(report, "compute_weights", exhausted)
    monkeypatch.setattr(comparisons, "normalisations", lambda preset: [])
    monkeypatch.setattr(comparisons, "fits", lambda _: [comparisons.within("fit", 0, 1, "GeV")])
    text, data = run_check(), run_check("--json")
    assert text.exit_code == data.exit_code == 1 and "4 of 7 checks FAILED" in text.stdout
    assert re.search("FAILED tevatron-v2: ln P +RuntimeError: .* out of memory\n", text.stdout)
    found = json.loads(data.stdout)
    assert found["passed"] is False and found["events_per_second"] is None


def test_an_absent_device_is_a_mistake():
    done = cli("check", "--device", "tpu:7", "--json", status=2)
    assert "'tpu:7' is not available" in done.stderr and not done.stdout


@pytest.mark.release
@pytest.mark.parametrize("preset", cases.SAMPLES)
def test_an_accelerators_code_passes_on_a_cpu(preset):
    found = report.Report()
    with tuned(SMALL_ACCELERATOR):
        report.check_preset(found, preset)
    assert len(found.checks) == 10 and found.passed, str(found)


@pytest.mark.release
def test_a_bare_checkout_with_a_wrong_coupling_fails(tmp_path):
    """The quarks' matrix element gains 1%, in the density and in sigma_obs alike."""
    source = shutil.copytree(ROOT / "jaxme", tmp_path / "jaxme") / "physics" / "ttbar.py"
    source.write_text(source.read_text().replace("return 16 / 3 *", "return 1.01 * 16 / 3 *"))
    command = [sys.executable, "-m", "jaxme", "check", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    found = json.loads(done.stdout)
    failed = {check["name"] for check in found["checks"] if not check["passed"]}
    assert done.returncode == 1 and found["passed"] is False
    names = "ln P of the signal", "sigma_obs of the signal"
    assert failed == {f"{preset}: {name}" for preset in cases.SAMPLES for name in names}
