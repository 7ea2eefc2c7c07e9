"""Kernels compiled for the current device, without tracing again what an earlier run traced."""

import inspect
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.engine.store import Program, find_or_trace
from jaxme.machine import return_free_memory
from jaxme.progress import stage
from jaxme.tuning import compiler_options, current_device, current_tuning


def cast(leaf: Any, dtype: Any) -> Any:
    """Give a floating-point array this dtype, and leave any other as it is."""
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


class Kernel:
    """A pure function of positional arguments, of which those named in ``static`` are no arrays.

    Those named in ``spent`` are overwritten in place of being copied, so must not be used again.
    """

    def __init__(
        self, fn: Callable[..., Any], static: tuple[str, ...], spent: tuple[str, ...]
    ) -> None:
        self.fn = fn
        names = inspect.signature(fn).parameters
        self.is_static = [name in static for name in names]
        self.is_spent = [name in spent for name in names]
        #: By static arguments, shapes and tuning, and by the platform or the device
        self._traced: dict[Any, Program] = {}
        self._programs: dict[Any, Program] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        pairs = list(zip(arguments, self.is_static, strict=False))
        constants = tuple(value if static else None for value, static in pairs)
        leaves, tree = jax.tree.flatten([None if static else value for value, static in pairs])
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or jax.config.values["jax_disable_jit"]:
            return self.fn(*arguments)
        settings = jax.config.values["jax_enable_x64"], current_tuning()
        signature = constants, tree, tuple(map(_kind, leaves)), settings
        key = signature, current_device()
        if key not in self._programs:
            # Threads take turns, so that one compiles and the others find its work in the cache.
            with self._lock, stage(f"compiling {self.fn.__name__.strip('_').replace('_', ' ')}"):
                if key not in self._programs:
                    self._programs[key] = self._compile(signature, leaves)
                    return_free_memory()
        program = self._programs[key]
        return program.result_tree.unflatten(program.run(*leaves))

    def _compile(self, signature: Any, leaves: list[Any]) -> Program:
        constants, tree, kinds, _ = signature
        device = current_device()

        def on_leaves(*arrays: Any) -> Any:
            rows = zip(constants, tree.unflatten(arrays), self.is_static, strict=False)
            return self.fn(*(constant if static else value for constant, value, static in rows))

        key = signature, device.platform
        if key not in self._traced:
            arrays = [jax.ShapeDtypeStruct(*kind[:2], weak_type=kind[2]) for kind in kinds]
            self._traced[key] = find_or_trace((self.fn, signature), on_leaves, arrays, device)
        run, result_tree = self._traced[key]
        sizes = [argument.num_leaves for argument in tree.children()]
        spent = np.flatnonzero(np.repeat(self.is_spent[: len(sizes)], sizes)).tolist()
        lowered = jax.jit(run, donate_argnums=spent).lower(*leaves)
        return Program(lowered.compile(compiler_options(device.platform)), result_tree)


def _kind(leaf: Any) -> Any:
    """What a compiled program knows of an argument: its shape, its dtype, and if that is weak."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = leaf if isinstance(leaf, jax.Array) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


@cache
def compiled(fn: Callable[..., Any], *static: str, spent: tuple[str, ...] = ()) -> Kernel:
    """Like ``jax.jit``, with the options for the current platform."""
    return Kernel(fn, static, spent)
