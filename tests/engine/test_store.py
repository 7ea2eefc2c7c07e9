"""Traced kernels on disk. A new ``Kernel`` stands for a new process."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext
from dataclasses import asdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import no_background

import jaxme
from jaxme.api.models import load_theory, make_model
from jaxme.engine import digests, store
from jaxme.engine.compiled import Kernel
from jaxme.processes.sampling import ProcessIntegrand
from jaxme.progress import listening
from jaxme.tuning import CPU, tuned


@pytest.fixture(autouse=True)
def empty_store(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_path", lambda origin: origin and tmp_path / origin)


@pytest.fixture
def kernel():
    """A way to run a new kernel, and the list of its traces."""
    traced = []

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


COUNTING = """
import json, jax, numpy as np
from jaxme.run.environment import configure_process
configure_process()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
from jaxme.engine import store
from jaxme.engine.compiled import compiled
from jaxme.inference.sandwich import sandwich
seen, trace = [], store.trace
store.trace = lambda *arguments: seen.append("traced") or trace(*arguments)
jax.monitoring.register_event_listener(lambda name, **_: seen.append(name.rpartition("/")[2]))
one = np.eye(2, dtype=np.float32)
found = compiled(sandwich)(one, one, 3 * one, 25)
print(json.dumps([found.tolist(), *map(seen.count, ("traced", "cache_misses", "cache_hits"))]))
"""


def test_a_second_process_neither_traces_nor_compiles(tmp_path):
    """Its kernel calls LAPACK, which a stored program must set up too."""
    variables = os.environ | {"JAXME_CACHE": str(tmp_path)}
    del variables["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-c", COUNTING]
    first, second = (json.loads(subprocess.check_output(command, env=variables)) for _ in range(2))
    assert first == [[[2, 0], [0, 2]], 1, 1, 0] and second == [first[0], 0, 0, 1]


def test_whatever_the_trace_is_made_from_is_in_its_key(kernel, monkeypatch):
    run, traced = kernel
    model, three = make_model("tevatron"), np.float32(3)
    assert run(model, 2, three) == 180
    assert run(model, 3, three) == 540
    assert run(make_model(jaxme.load_config(selection={"met": 30})), 2, three) == 270
    assert run(model, 2, np.full(2, three)).shape == (2,)
    with jax.enable_x64(True):
        assert run(model, 2, np.float64(3)).dtype == np.float64
    with tuned(CPU._replace(pins=False)):
        assert run(model, 2, three) == 180
    monkeypatch.setattr(digests, "_SOURCE", "another release")
    assert run(model, 2, three) == 180
    monkeypatch.setattr(jax, "__version__", "another JAX")
    assert run(model, 2, three) == 180 and len(traced) == 8


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?" + b[100:]]
)
def test_a_damaged_file_is_made_again(kernel, tmp_path, damage):
    run, traced = kernel
    model = make_model("tevatron")
    run(model, 2, np.float32(3))
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(model, 2, np.float32(3)) for _ in range(2)] == [180, 180]
    assert len(traced) == 2


def test_a_kernel_that_calls_back_to_python_is_left_to_jax(tmp_path):
    def root(x):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), x.dtype), x)

    root.__module__, root.__qualname__ = "jaxme.engine", "root"
    assert Kernel(root, (), ())(np.float32(9)) == 3 and not list(tmp_path.iterdir())


def test_a_result_of_a_local_type_is_only_not_stored(tmp_path):
    class Local(NamedTuple):
        value: float

    def wrap(x):
        return Local(2 * x)

    wrap.__module__, wrap.__qualname__ = "jaxme.engine", "wrap"
    assert Kernel(wrap, (), ())(np.float32(9)).value == 18 and not list(tmp_path.iterdir())


def test_a_mistake_in_a_kernel_is_raised():
    with pytest.raises(TypeError, match="incompatible shapes"):
        Kernel(lambda x: x + jnp.ones(3), (), ())(np.ones(2, np.float32))


def test_a_spent_argument_is_overwritten():
    spent = jnp.ones(1000)
    assert Kernel(lambda x: x + 1, (), ("x",))(spent)[0] == 2 and spent.is_deleted()


def test_kernels_that_differ_only_in_what_they_ignore_are_kept_apart():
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


def test_kernels_that_differ_only_in_a_table_are_kept_apart():
    def last(table):
        return Kernel(lambda i: jax.jit(lambda j: jnp.asarray(table)[j])(i), (), ())(np.int32(-1))

    assert [last(table) for table in 2 * table_and_changed()] == [15, 16, 15, 16]


def test_a_table_that_a_users_function_reads_is_part_of_its_program():
    def program(widths):
        def transfer_fn(measured, parton, abs_eta, is_b):
            width = jnp.interp(parton, np.arange(3000.0), widths)
            return jax.scipy.stats.norm.pdf(measured, parton, width)

        return load_theory(no_background(), transfer_fn=transfer_fn).model.transfer_fn.program

    table, changed = table_and_changed()
    assert program(table) == program(table.copy()) != program(changed)


def test_a_users_function_is_in_the_key_by_what_it_computes():
    def key(width):
        def transfer_fn(measured, parton, abs_eta, is_b):
            return jax.scipy.stats.norm.pdf(measured, parton, width)

        theory = load_theory(no_background(), transfer_fn=transfer_fn)
        integrand = ProcessIntegrand(theory.processes[0])
        return digests.origin_digest((integrand, jax.tree.structure(theory.model)))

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


def test_a_loaded_kernels_results_can_enter_a_new_kernel():
    """As when a second configuration finds only some of its kernels in the store."""

    def add_three(x):
        return jax.lax.fori_loop(0, 3, lambda _, total: total.at[0].add(1), x)

    start = np.float32([1, 5])
    fresh, loaded = (Kernel(lambda x: 2 * x, (), ())(start) for _ in range(2))
    assert jax.typeof(loaded) == jax.typeof(fresh)
    assert Kernel(add_three, (), ())(loaded).tolist() == [5, 10]
