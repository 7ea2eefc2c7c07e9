"""Kernels compiled for the current device, without tracing again what an earlier run traced."""

import inspect
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.engine.store import Program, find_or_compile
from jaxme.progress import stage


def cast(leaf: Any, dtype: Any) -> Any:
    """Give a floating-point array this dtype, and leave any other as it is."""
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def current_device() -> Any:
    """The device on which new arrays land."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def current_platform() -> str:
    """'cpu', 'gpu' or 'tpu'."""
    return str(current_device().platform)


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
        #: One entry for each combination of static arguments, shapes and device so far
        self.programs: dict[Any, Program] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        pairs = list(zip(arguments, self.is_static, strict=False))
        constants = tuple(value if static else None for value, static in pairs)
        leaves, tree = jax.tree.flatten([None if static else value for value, static in pairs])
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced or jax.config.values["jax_disable_jit"]:
            return self.fn(*arguments)
        signature = constants, tree, jax.config.values["jax_enable_x64"], tuple(map(_kind, leaves))
        key = signature, current_device()
        if key not in self.programs:
            with self._lock, stage(f"compiling {self.fn.__name__.strip('_').replace('_', ' ')}"):
                self.programs[key] = self._compile(signature, leaves)
        program = self.programs[key]
        return program.result_tree.unflatten(program.run(*leaves))

    def _compile(self, signature: Any, leaves: list[Any]) -> Program:
        constants, tree = signature[:2]

        def on_leaves(*arrays: Any) -> Any:
            rows = zip(constants, tree.unflatten(arrays), self.is_static, strict=False)
            return self.fn(*(constant if static else value for constant, value, static in rows))

        sizes = [argument.num_leaves for argument in tree.children()]
        spent = np.flatnonzero(np.repeat(self.is_spent[: len(sizes)], sizes)).tolist()
        return find_or_compile((self.fn, signature), on_leaves, leaves, spent, current_device())


def _kind(leaf: Any) -> Any:
    """What a compiled program knows of an argument."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = leaf if isinstance(leaf, jax.Array) else jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


@cache
def compiled(fn: Callable[..., Any], *static: str, spent: tuple[str, ...] = ()) -> Kernel:
    """Like ``jax.jit``, with the options for the current platform."""
    return Kernel(fn, static, spent)
