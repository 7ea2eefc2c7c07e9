"""Traced kernels on disk. A new ``Kernel`` stands for a new process."""

from contextlib import nullcontext
from dataclasses import asdict

import jax
import numpy as np
import pytest
from support import no_background

import jaxme
from jaxme.api.models import load_theory, make_model
from jaxme.engine import traces
from jaxme.engine.compiled import Kernel
from jaxme.processes.interface import Request, make_problem
from jaxme.processes.lepton_jets.process import TOP_PAIRS
from jaxme.progress import listening


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A way to run a new kernel, and the list of its traces."""
    real, traced = traces._path, []
    monkeypatch.setattr(traces, "_path", lambda *key: tmp_path / real(*key).name)

    def scaled(model, power, x):
        traced.append(power)
        return {"y": model.config.selection.met * x**power}

    scaled.__module__, scaled.__qualname__ = "jaxme.engine", "scaled"
    return lambda *arguments: Kernel(scaled, ("power",), ())(*arguments)["y"], traced


def test_a_kernel_is_traced_once_for_all_runs(kernel):
    run, traced = kernel
    model = make_model("tevatron")
    assert run(model, 2, np.float32(3)) == 180 and run(model, 2, np.float32(4)) == 320
    assert traced == [2]


def test_whatever_the_trace_is_made_from_is_in_its_key(kernel, monkeypatch):
    run, traced = kernel
    model, three = make_model("tevatron"), np.float32(3)
    assert run(model, 2, three) == 180
    assert run(model, 3, three) == 540
    assert run(make_model(jaxme.load_config(selection={"met": 30})), 2, three) == 270
    assert run(model, 2, np.full(2, three)).shape == (2,)
    with jax.enable_x64(True):
        assert run(model, 2, np.float64(3)).dtype == np.float64
    monkeypatch.setattr(traces, "_SOURCE", "another release")
    assert run(model, 2, three) == 180 and len(traced) == 6


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_trace_is_made_again(kernel, tmp_path, damage):
    run, traced = kernel
    model = make_model("tevatron")
    run(model, 2, np.float32(3))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(model, 2, np.float32(3)) for _ in range(2)] == [180, 180] and len(traced) == 2


def test_a_users_function_is_in_the_key_by_what_it_computes():
    def key(width):
        def transfer_fn(measured, parton, abs_eta, is_b):
            return jax.scipy.stats.norm.pdf(measured, parton, width)

        model = load_theory(no_background(), transfer_fn).model
        integrand = make_problem(TOP_PAIRS, model, Request("signal")).integrand
        return traces._path((integrand, jax.tree.structure(model)), "cpu")

    assert key(8.0) == key(8.0) != key(9.0)


def test_every_setting_is_in_the_key():
    def leaves(table):
        values = table.values() if isinstance(table, dict) else table
        nested = dict | list | tuple
        return [x for v in values for x in (leaves(v) if isinstance(v, nested) else [v])]

    config = jaxme.load_config("lhc")
    spelled = iter(leaves(traces._spelled(config)))
    assert all(value in spelled for value in leaves(asdict(config)))  # in their order


def test_what_cannot_be_spelled_out_is_not_kept():
    assert traces._path((1, "a"), "cpu") is not None
    assert traces._path((1, object()), "cpu") is None and traces._path(lambda: 0, "cpu") is None


def test_compilation_is_announced(kernel):
    heard = []
    with listening(lambda name, total: nullcontext(heard.append(name))):
        kernel[0](make_model("tevatron"), 2, np.float32(3))
    assert heard == ["compiling scaled"]
