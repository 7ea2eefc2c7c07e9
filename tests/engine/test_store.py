"""Compiled kernels on disk. A new ``Kernel`` stands for a new process."""

from contextlib import nullcontext
from dataclasses import asdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import no_background

import jaxme
from jaxme.api.models import load_theory, make_model
from jaxme.engine import digests, store
from jaxme.engine.compiled import Kernel, current_device
from jaxme.processes.interface import Request, make_problem
from jaxme.processes.lepton_jets.process import TOP_PAIRS
from jaxme.progress import listening


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """An empty store, and a list that grows with each compilation."""
    real, seen = jax.stages.Lowered.compile, []
    monkeypatch.setattr(store, "_folder", lambda device: tmp_path)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: seen.append(1) or real(*a))
    return seen


@pytest.fixture
def kernel(compilations):
    """A way to run a new kernel, and the list of its traces."""
    traced = []

    def scaled(model, power, x):
        traced.append(power)
        return {"y": model.config.selection.met * x**power}

    scaled.__module__, scaled.__qualname__ = "jaxme.engine", "scaled"
    return lambda *arguments: Kernel(scaled, ("power",), ())(*arguments)["y"], traced


def test_a_kernel_is_traced_and_compiled_once_for_all_runs(kernel, compilations):
    run, traced = kernel
    model = make_model("tevatron")
    assert run(model, 2, np.float32(3)) == 180 and run(model, 2, np.float32(4)) == 320
    assert traced == [2] and len(compilations) == 1


def test_whatever_the_trace_is_made_from_is_in_its_key(kernel, compilations, monkeypatch):
    run, traced = kernel
    model, three = make_model("tevatron"), np.float32(3)
    assert run(model, 2, three) == 180
    assert run(model, 3, three) == 540
    assert run(make_model(jaxme.load_config(selection={"met": 30})), 2, three) == 270
    assert run(model, 2, np.full(2, three)).shape == (2,)
    with jax.enable_x64(True):
        assert run(model, 2, np.float64(3)).dtype == np.float64
    monkeypatch.setattr(digests, "_SOURCE", "another release")
    assert run(model, 2, three) == 180 and len(traced) == 6
    assert len(compilations) == 5  # The other release's program is the same.


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?" + b[100:]]
)
@pytest.mark.parametrize("largest", [False, True], ids=["entry", "program"])
def test_a_damaged_file_is_made_again(kernel, compilations, tmp_path, damage, largest):
    run, traced = kernel
    model = make_model("tevatron")
    run(model, 2, np.float32(3))
    path = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_size)[largest]
    path.write_bytes(damage(path.read_bytes()))
    assert [run(model, 2, np.float32(3)) for _ in range(2)] == [180, 180]
    assert len(traced) == 2 and len(compilations) == 1 + largest


def test_a_kernel_stays_out_of_the_cache_of_jax(kernel, tmp_path):
    """Or the next store would get it from there, and keep it without its code."""
    run, _ = kernel
    model, before = make_model("tevatron"), jax.config.values[store._LEAST_TIME]
    jax.config.update(store._LEAST_TIME, 0)
    try:
        for _ in range(2):
            assert [run(model, 5, np.float32(2)) for _ in range(2)] == [640, 640]
            for path in tmp_path.iterdir():
                path.unlink()
        assert jax.config.values[store._LEAST_TIME] == 0
    finally:
        jax.config.update(store._LEAST_TIME, before)


def test_a_kernel_that_cannot_be_serialised_still_runs(kernel, monkeypatch):
    def refuse(_):
        raise NotImplementedError

    monkeypatch.setattr(store, "serialize", refuse)
    run, traced = kernel
    assert [run(make_model("tevatron"), 7, np.float32(1)) for _ in range(2)] == [20, 20]
    assert traced == [7, 7]


def test_a_kernel_that_calls_lapack_is_left_to_jax(compilations, tmp_path):
    root = Kernel(lambda x: jnp.linalg.cholesky(x), (), ())(np.float32([[4, 2], [2, 10]]))
    assert np.allclose(root, [[2, 0], [1, 3]]) and not list(tmp_path.iterdir())


def test_each_compiler_and_processor_has_its_own_folder(monkeypatch):
    folders = {store._folder(current_device()) for _ in range(2)}
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    folders.add(store._folder(current_device()))
    monkeypatch.setattr(store, "processor", lambda: "another")
    assert len(folders | {store._folder(current_device())}) == 3


def test_kernels_that_differ_only_in_what_they_ignore_are_kept_apart(compilations):
    two, three = np.float32(2), np.float32(3)
    assert Kernel(lambda x, y: x * x, (), ())(two, three) == 4
    assert Kernel(lambda x, y: y * y, (), ())(two, three) == 9
    assert Kernel(lambda x, y: x * x, (), ())(two, np.ones(5, np.float32)) == 4
    assert Kernel(lambda x, y: jax.jit(lambda a, b: -a)(x, y), (), ())(two, three) == -2
    assert Kernel(lambda x, y: jax.jit(lambda a, b: -b)(x, y), (), ())(two, three) == -3


def table_and_changed():
    """Too large for newer versions of JAX to write them into a program's text."""
    table = np.linspace(5, 15, 3000)
    return table, np.where(np.arange(3000) == 2999, 16, table)


def test_kernels_that_differ_only_in_a_table_are_kept_apart(compilations):
    def last(table):
        return Kernel(lambda i: jax.jit(lambda j: jnp.asarray(table)[j])(i), (), ())(np.int32(-1))

    assert [last(table) for table in 2 * table_and_changed()] == [15, 16, 15, 16]
    assert len(compilations) == 2


def test_a_table_that_a_users_function_reads_is_part_of_its_program():
    def program(widths):
        def transfer_fn(measured, parton, abs_eta, is_b):
            width = jnp.interp(parton, np.arange(3000.0), widths)
            return jax.scipy.stats.norm.pdf(measured, parton, width)

        return load_theory(no_background(), transfer_fn).model.transfer_fn.program

    table, changed = table_and_changed()
    assert program(table) == program(table.copy()) != program(changed)


def test_a_users_function_is_in_the_key_by_what_it_computes():
    def key(width):
        def transfer_fn(measured, parton, abs_eta, is_b):
            return jax.scipy.stats.norm.pdf(measured, parton, width)

        model = load_theory(no_background(), transfer_fn).model
        integrand = make_problem(TOP_PAIRS, model, Request("signal")).integrand
        return digests.origin_digest((integrand, jax.tree.structure(model)))

    assert key(8.0) == key(8.0) != key(9.0)


def test_every_setting_is_in_the_key():
    def leaves(table):
        values = table.values() if isinstance(table, dict) else table
        nested = dict | list | tuple
        return [x for v in values for x in (leaves(v) if isinstance(v, nested) else [v])]

    config = jaxme.load_config("lhc")
    spelled = iter(leaves(digests._spelled(config)))
    assert all(value in spelled for value in leaves(asdict(config)))  # in their order


def test_what_cannot_be_spelled_out_has_no_origin():
    assert digests.origin_digest((1, "a")) is not None
    assert digests.origin_digest((1, object())) is None and digests.origin_digest(lambda: 0) is None


def test_compilation_is_announced(kernel):
    heard = []
    with listening(lambda name, total: nullcontext(heard.append(name))):
        kernel[0](make_model("tevatron"), 2, np.float32(3))
    assert heard == ["compiling scaled"]


def test_unoptimised_kernels_are_kept_apart():
    """Or one run for debugging would slow all later ones."""
    usual = store._folder(current_device())
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert store._folder(current_device()) != usual
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


def test_a_loaded_kernels_results_can_enter_a_new_kernel(compilations):
    """As when a second configuration finds only some of its kernels in the store."""

    def add_three(x):
        return jax.lax.fori_loop(0, 3, lambda _, total: total.at[0].add(1), x)

    start = np.float32([1, 5])
    fresh, loaded = (Kernel(lambda x: 2 * x, (), ())(start) for _ in range(2))
    assert len(compilations) == 1 and jax.typeof(loaded) == jax.typeof(fresh)
    assert Kernel(add_three, (), ())(loaded).tolist() == [5, 10]
