"""Telling users' functions and processes apart by what they compute.

A name or an object's identity will not do: a function that reads a variable changes with it. So
each is run on fixed arguments. Its *program*, a digest of what JAX traces it to, keys compiled code
and caches exactly. Its *fingerprint*, a few numbers, holds across machines and versions of JAX,
and is what files store.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.chains.phase_space import angle_dimension, draw_decay
from jaxme.chains.virtualities import central_shape
from jaxme.checks import require_type
from jaxme.detector.events import Events
from jaxme.detector.model import Model, UserFunction
from jaxme.engine.compiled import cast
from jaxme.engine.digests import constants, digest_of, program_digest
from jaxme.engine.store import drop_traces, in_this_precision
from jaxme.errors import InputError
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector
from jaxme.processes.declared import Declared
from jaxme.processes.identity import AWAY
from jaxme.processes.production import Production, Slotted
from jaxme.processes.reaction import Described
from jaxme.settings.parameters import SHIPPED
from jaxme.settings.selection import Selection

Fingerprint = tuple[float, ...]
#: How many arguments each takes before any parameter.
_POSITIONAL = {"transfer_fn": 4, "matrix_element_fn": 2, "factor_fn": 2}
_PROBES = 256
_PROJECTIONS = 8
#: By a function's role or a process's name: the program that it last stood for
_latest: dict[str, str] = {}
#: By program and arguments, since a worker asks again for every chunk
_fingerprints: dict[tuple[str, str], Fingerprint] = {}
#: Under a new value of this, every jitted function is traced again.
_occasion = jax.make_user_context(default_value=None)


def _spread(count: int, stream: int) -> np.ndarray:
    """Numbers in (0, 1) that fill it evenly, and owe nothing to a library's generator."""
    return (np.arange(1, count + 1) * np.sqrt(4 * stream + 2)) % 1


def _jet_probes() -> tuple[np.ndarray, ...]:
    parton = 10 * 80 ** _spread(_PROBES, 0)
    measured = parton * np.exp(2 * (2 * _spread(_PROBES, 1) - 1) ** 3)
    return measured, parton, 5 * _spread(_PROBES, 2) ** 2


def _parton_probes() -> tuple[Partons, np.ndarray]:
    parts = np.array([160 * _spread(_PROBES, stream) - 80 for stream in range(18)])
    vectors = (FourVector(np.linalg.norm(p, axis=0), *p) for p in parts.reshape(6, 3, -1))
    return Partons(*vectors), 150 + 50 * _spread(_PROBES, 18)


def _probe_events(cuts: Selection) -> Events:
    def numbers(stream: int, low: float, high: float, *shape: int) -> np.ndarray:
        return low + (high - low) * _spread(int(np.prod(shape)), stream).reshape(shape)

    events = Events(
        event=np.arange(4),
        weight=np.ones(4),
        lepton_id=np.array([11, -11, 13, -13]),
        lepton_pt=numbers(0, 30, 90, 4),
        lepton_eta=numbers(1, -1, 1, 4),
        lepton_phi=numbers(2, -3, 3, 4),
        met_pt=numbers(3, 30, 90, 4),
        met_phi=numbers(5, -3, 3, 4),
        jet_pt=-np.sort(-numbers(6, 30, 120, 4, 4)),
        jet_eta=numbers(7, -2, 2, 4, 4),
        jet_phi=numbers(8, -3, 3, 4, 4),
        jet_mass=np.zeros((4, 4)),
        jet_btag=np.eye(4, dtype=bool),
    )
    if cuts.lepton_count == 1:
        return events
    jets = {k: v[:, : cuts.max_jets] for k, v in vars(events).items() if np.ndim(v) == 2}
    second = {"id": np.array([-11, 13, -13, 11]), "pt": numbers(9, 20, 30, 4)}
    second |= {"eta": numbers(10, -1, 1, 4), "phi": numbers(11, -3, 3, 4)}
    return replace(events, **jets, **{f"lepton2_{part}": v for part, v in second.items()})


@contextmanager
def _probing(what: str) -> Iterator[None]:
    """Run in float64 on the CPU, and make a failure the user's error that it is."""
    device = None
    with suppress(RuntimeError):
        device = jax.devices("cpu")[0]
    try:
        with jax.enable_x64(True), jax.default_device(device):
            yield
    except InputError:
        raise
    except Exception as error:
        detail = str(error).partition("\n")[0]
        raise InputError(
            f"{what} fails when JAX traces it on trial values: {type(error).__name__}: {detail}. "
            "docs/extending.md says what it is given and must return"
        ) from error


def _may_be_a_copy(value: Any) -> bool:
    """JAX may hold a NumPy table's 32-bit copy, and then reads that though the table changes."""
    return isinstance(value, np.ndarray) and value.size > 1 and value.itemsize == 4


def _lowered(probe_fn: Callable[..., Any], arguments: Any) -> tuple[str, Any]:
    """Its program, with what it reads now. A ``jax.jit`` in it would keep what it first read."""
    with _occasion(object()):
        traced = jax.jit(probe_fn).trace(arguments)
        if any(map(_may_be_a_copy, constants(traced.jaxpr))):
            del traced
            drop_traces()
            traced = jax.jit(probe_fn).trace(arguments)
        lowered = traced.lower()
    return program_digest(traced, lowered.as_text()), lowered


def _identify(name: str, probe_fn: Callable[..., Any], arguments: Any) -> tuple[str, Fingerprint]:
    """The program and the fingerprint of the function in this role, or of this process."""
    program, lowered = in_this_precision(lambda: _lowered(probe_fn, arguments))
    if _latest.setdefault(name, program) != program:
        _latest[name] = program
        drop_traces()  # or a new kernel could be given the old trace
    if "callback" in lowered.as_text():  # What Python is called to do is no part of the trace.
        fingerprint = _fingerprint(lowered.compile()(arguments))
        return digest_of(program, fingerprint), fingerprint
    key = program, digest_of(*(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arguments)))
    if key not in _fingerprints:
        _fingerprints[key] = _fingerprint(lowered.compile()(arguments))
    return program, _fingerprints[key]


def _fingerprint(parts: list[Any]) -> Fingerprint:
    values = np.concatenate([np.ravel(part) for part in parts]).astype(float)
    # Logarithms let the tails count as much as the core. Near zero, rounding would rule them.
    floor = 1e-9 * np.median(np.abs(values[np.isfinite(values) & (values != 0)]).tolist() or [1.0])
    logs = np.nan_to_num(np.arcsinh(values / floor), nan=-1, posinf=-2, neginf=-3)
    weights = np.array([2 * _spread(len(logs), stream) - 1 for stream in range(_PROJECTIONS)])
    return (float(np.log(floor)), *(weights @ logs / np.sqrt(len(logs))).tolist())


def identify_function(model: Model, role: str) -> tuple[str, Fingerprint]:
    """The program and the fingerprint of one of the model's ``functions``."""
    function = getattr(model, role)

    def probe_fn(arguments: tuple[Any, dict[str, Any]]) -> list[Any]:
        probes, values = arguments
        if role == "transfer_fn":
            flavours = (False, True, np.arange(_PROBES) % 2 == 0)
            found = [function.fn(*probes, is_b, **values) for is_b in flavours]
        elif role == "factor_fn":
            found = [function.fn(*probes, **values)]
        else:
            squares = function.fn(*probes, **values)
            found = [squares[name] for name in sorted(model.config.physics.processes)]
        return [jnp.broadcast_to(part, (_PROBES,)) for part in found]

    probes = _jet_probes() if role == "transfer_fn" else _parton_probes()
    values = {name: np.float64(model.value(name)) for name in function.parameters}
    with _probing(role):
        return _identify(role, probe_fn, jax.device_put((probes, values)))


def _square_probe(model: Model, process: Declared) -> tuple[Callable[..., Any], Any]:
    """A reaction's |M|^2 on its own phase space."""
    chain, count = process.reaction.chain, len(process.reaction.chain.resonances)
    u = np.array([_spread(_PROBES, i) for i in range(angle_dimension(chain) + count)])

    def probe_fn(arguments: tuple[Any, ...]) -> list[Any]:
        kernel_model, u, mt = arguments
        charge, q = jnp.sign(u[2] - 0.5), (10 * u[3], 10 * u[4])
        decay, _ = draw_decay(kernel_model, chain, mt, charge, q, u[count:], u[:count])
        squares = process.reaction.matrix_element.square(kernel_model, chain, decay, mt, charge)
        return [squares[name] for name in sorted(squares)]

    return probe_fn, (model.for_kernel(float), u, _parton_probes()[1])


def _integrand_probe(model: Model, process: Slotted) -> tuple[Callable[..., Any], Any]:
    def probe_fn(arguments: tuple[Any, ...]) -> list[Any]:
        kernel_model, data, factor, points, nodes = arguments
        tables = process.tabulate(kernel_model, *nodes)

        def one_slot(row: Any, volume: Any) -> Any:
            return process.values(kernel_model, tables, row, row, points, jnp.full(16, volume))

        return [jax.vmap(one_slot)(data, factor)]

    slots = process.slots(model, _probe_events(model.config.selection))
    masses = np.array([165.0, 180.0]) if process.uses_mass else np.array([172.0])
    variables = process.variables(model, masses)
    points = [v.low + (v.high - v.low) * _spread(16, i) for i, v in enumerate(variables)]
    data = jax.tree.map(lambda leaf: cast(np.asarray(leaf), float), slots.data)
    nodes = masses, np.array([0.95, 1.05])
    return probe_fn, (model.for_kernel(float), data, slots.factor, np.array(points), nodes)


def identify_process(model: Model, process: Production) -> tuple[str, Fingerprint]:
    """The program and the fingerprint of a reaction's |M|^2, or of another process's integrand."""
    assert isinstance(process, Slotted)
    if isinstance(process, Declared) and isinstance(process.reaction.matrix_element, Described):
        square, resonances = process.reaction.matrix_element, process.reaction.chain.resonances
        shapes = [central_shape(model, r, mt) for r in resonances.values() for mt in (165.0, 180.0)]
        numbers = [*square.numbers(model.values), np.sort(shapes, axis=0)]
        return digest_of(square.digest, list(resonances), shapes), _fingerprint(numbers)
    with _probing(f"the process {process.name!r}"):
        if isinstance(process, Declared):
            probe_fn, arguments = _square_probe(model, process)
        else:
            probe_fn, arguments = _integrand_probe(model, process)
        return _identify(process.name, probe_fn, jax.device_put(arguments))


def fingerprints(model: Model, processes: Sequence[Production]) -> dict[str, Fingerprint]:
    """Of all the user's code. Two functions may agree at their parameters' nominal values alone,
    so they are probed at others too.
    """

    def at(model: Model) -> dict[str, Fingerprint]:
        found = {role: identify_function(model, role)[1] for role in model.functions}
        own = [process for process in processes if process.program]
        return found | {f"process {each.name}": identify_process(model, each)[1] for each in own}

    found = at(model)
    taken = [name for each in model.functions.values() for name in each.parameters]
    for name in {*taken, *model.values} - (set(SHIPPED) - set(taken)):
        moved = at(model.at({name: 1.01 * model.value(name) + 0.003}))
        found |= {f"{key}{AWAY}{name}": each for key, each in moved.items()}
    return found


def with_functions(model: Model, functions: Mapping[str, Any], names: Iterable[str]) -> Model:
    """The model with the user's functions, each given those of ``names`` that it has arguments for.

    ``b_scale`` is never passed on, since jaxme applies it to any transfer function.
    """
    for role, fn in functions.items():
        if fn is None:
            continue
        require_type(role, fn, Callable, "a function")
        keywords: list[str] = []
        with suppress(ValueError):
            keywords = list(inspect.signature(fn).parameters)[_POSITIONAL[role] :]
        taken = tuple(name for name in sorted(names) if name in keywords and name != "b_scale")
        changes: dict[str, Any] = {role: UserFunction(fn, "", taken)}
        program, _ = identify_function(replace(model, **changes), role)
        changes[role] = UserFunction(fn, program, taken)
        model = replace(model, **changes)
    return model


def legacy_digests(model: Model) -> list[str]:
    """What weight files of format version 1 hold in place of fingerprints."""
    x = np.random.default_rng(0).uniform(20, 120, (6, 3, 16)).astype(np.float32)
    values = {}
    if model.transfer_fn is not None:
        jets = x[0], x[1], x[2] / 50
        values["transfer_fn"] = [model.call(model.transfer_fn, *jets, b) for b in (False, True)]
    if model.matrix_element_fn is not None:
        partons = Partons(*(FourVector(np.linalg.norm(p, axis=0), *p) for p in x - 70))
        squares = model.call(model.matrix_element_fn, partons, x[0, 0, 0] + 100)
        values["matrix_element_fn"] = list(squares.values())
    texts = {role: " ".join(f"{v:.3g}" for v in np.ravel(found)) for role, found in values.items()}
    return [f"{role}:{hashlib.sha256(t.encode()).hexdigest()[:12]}" for role, t in texts.items()]
