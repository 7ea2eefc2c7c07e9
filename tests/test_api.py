import doctest
import inspect
import shutil
import subprocess
import sys
from typing import Any

import jax
import numpy as np
import pandas as pd
import pytest
from support import DATA, DEMO, ROOT, toy_weights, unpacked

import jaxme

FEW = {"size": 500, "experiments": 200}
WEIGHTS = DATA / "formats" / "weights_v1.parquet"
SINGLE_TOP = DATA / "madgraph" / "single_top.tar.gz"


def signatures():
    """Each public name with its parameters and their defaults."""

    def parameters(fn):
        signature = inspect.signature(fn)
        plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
        return str(signature.replace(parameters=plain, return_annotation=signature.empty))

    values = {name: getattr(jaxme, name) for name in jaxme.__all__}
    return [name + (parameters(v) if inspect.isfunction(v) else "") for name, v in values.items()]


def test_the_public_interface_is_pinned_and_documented():
    assert signatures() == (DATA / "public_api.txt").read_text().splitlines()
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in jaxme.__all__ if f"`{name}" not in page] == []


def test_the_numerical_core_needs_no_file_or_plot_library():
    code = (
        "import os, sys; del os.environ['JAX_COMPILATION_CACHE_DIR'];"
        "absent = ['pyarrow', 'matplotlib', 'click', 'tqdm', 'flatbuffers'];"
        "sys.modules.update(dict.fromkeys(absent));"
        "import jax, jaxme.processes.weigh, jaxme.inference.fit, jaxme.detector.fit, jaxme.qmc;"
        "assert jaxme.engine.compiled.compiled(jaxme.qmc.fusion.pin)(2.0) == 2;"
        "assert not jax.config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_arrays_give_the_result_of_the_file_and_a_bad_event_changes_no_other():
    frame = pd.read_parquet(DEMO)[:21]
    frame.loc[20, "jet2_pt"] = -5.0
    arrays = jaxme.measure({name: column.to_numpy() for name, column in frame.items()})
    assert arrays.mt == pytest.approx(jaxme.measure(DEMO, max_events=20).mt, abs=1e-9)
    assert f"event {frame.event[20]} was left out" in arrays.warnings[0]
    assert not jax.config.jax_enable_x64


def test_the_ratio_separates_the_processes(demo_weights):
    ratio, top = demo_weights.log_ratio(), demo_weights.event < 1000
    assert (ratio[top][:, None] > ratio[~top]).mean() > 0.8


EXPORTS = [name for name in jaxme.__all__ if name != "__version__"]


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    shutil.copy(DEMO, folder / "events.parquet")
    shutil.copy(WEIGHTS, folder / "weights.parquet")
    for name, truth in {"mt_167": (167, 1), "mt_177": (177, 1), "k": (172, 1.04)}.items():
        toy_weights(2000, *truth, background=False)[0].save(folder / f"{name}.parquet")
    unpacked(SINGLE_TOP, folder / "mg")
    return folder


def slow_if_it_compiles_its_own_kernel(name):
    own = name in ("discriminants", "fit_detector", "reconstruct", "signal_density_fn")
    return pytest.param(name, marks=[pytest.mark.slow] if own else [])


@pytest.mark.parametrize("name", list(map(slow_if_it_compiles_its_own_kernel, EXPORTS)))
def test_each_export_has_an_example_that_runs(name, example_files, tmp_path, monkeypatch):
    # Examples write files, so each has a folder of its own.
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "examples"))
    names = {"jaxme": jaxme, "jax": jax, "np": np, name: getattr(jaxme, name)}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(names[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", EXPORTS)
def test_each_function_has_real_types_and_names_its_arguments(name):
    if not inspect.isfunction(fn := getattr(jaxme, name)):
        assert inspect.isclass(fn)
        return
    assert "Args:" in fn.__doc__ and (ROOT / "jaxme" / "py.typed").is_file()
    for parameter in inspect.signature(fn).parameters.values():
        if parameter.kind != parameter.VAR_KEYWORD:
            assert parameter.annotation not in (parameter.empty, Any), parameter


def test_weights_are_saved_joined_and_mixed_with_files(tmp_path):
    weights = toy_weights(300, fraction=0.7, b_scale=1.0)[0]
    weights[:100].save(tmp_path / "first.parquet")
    again = jaxme.read_weights([tmp_path / "first.parquet", [weights[100:200], weights[200:]]])
    assert repr(again) == "<Weights: 300 events, 25 x 21 grid, signal + background, b_scale>"
    for joined in (again, jaxme.Weights.join([weights[:7], weights[7:]])):
        np.testing.assert_array_equal(joined.log_signal, weights.log_signal)
        for name, column in weights.further.items():
            np.testing.assert_array_equal(joined.further[name], column)
    with pytest.raises(jaxme.InputError, match="parameters"):
        jaxme.Weights.join([weights, toy_weights(5)[0]])


def arguments_of(name):
    """A call that would work, short of the one argument that is spoiled."""
    events, weights = jaxme.read_events(DEMO, max_events=1)[0], jaxme.read_weights(WEIGHTS)
    points = {
        p: toy_weights(500, *p, background=False)[0] for p in [(167, 1), (177, 1), (172, 1.04)]
    }
    return {
        "analyse": {"file": "analysis.toml", "output": "result"},
        "calibrate": {"signal": points, **FEW},
        "fit": {"weights": weights},
        "from_madgraph": {"folder": "single_top"},
        "generate": {"events": 1},
        "likelihood": {"weights": weights},
        "load_calibration": {"source": "tevatron"},
        "load_config": {},
        "detector_parameters": {},
        "plot_result": {"result": jaxme.fit(weights) if name == "plot_result" else None},
        "pseudo_experiments": {"signal": weights, **FEW},
        "read_weights": {"source": weights},
        "save_calibration": {"calibration": jaxme.load_calibration("tevatron"), "path": "c.json"},
        "save_config": {"config": weights.config, "path": "c.toml"},
        "signal_density_fn": {"event": events},
        "simulate": {"output": "s.parquet", "events": 1},
        "write_events": {"events": events, "path": "e.csv"},
        "write_weights": {"source": events, "output": "w.parquet"},
    }.get(name, {"source": events})


@pytest.mark.parametrize("name", [name for name in EXPORTS if name.islower()])
def test_every_wrong_argument_is_an_input_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpacked(SINGLE_TOP, tmp_path)
    fn, good = getattr(jaxme, name), arguments_of(name)
    for key, parameter in inspect.signature(fn).parameters.items():
        if parameter.kind == parameter.VAR_KEYWORD:
            continue
        for wrong in (
            object(),
            float("nan"),
            -7,
            [object()],
            {"x": object()},
            "absent/\N{SNOWMAN}",
        ):
            with pytest.raises(jaxme.InputError):
                fn(**good | {key: wrong})
                pytest.fail(f"{name} took {key} = {wrong!r}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["bscale"]}, "not one of b_scale"),
        ({"parameters": [jaxme.Parameter("own", 0, -1, 1)]}, "nothing depends on"),
        ({"parameters": ["resolution"], "transfer_fn": lambda e, p, eta, b: 1 / p}, "argument res"),
        ({"transfer_fn": lambda e, p: 1 / p}, "transfer_fn fails"),
        ({"processes": [jaxme.Process()]}, "a process's name"),
        ({"fixed": {"b_scale": 1.02}}, "no parameter 'b_scale'"),
        ({"parameters": ["b_scale"], "fixed": {"b_scale": 1.2}}, "0.88"),
    ],
)
def test_mistaken_parameters_are_named_before_any_integral(options, message):
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.measure(DEMO, **options)
