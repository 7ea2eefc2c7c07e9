"""A subprocess's sum over helicities and colours, as one real polynomial.

Its routines are followed once on symbols. Equal terms are then shared among the helicities, and
those that vanish are gone. The symbols are the momenta, the rows of ``physics.helicity``, the
model's variables, and the reciprocals of the propagators' denominators.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.errors import InputError
from jaxme.io.madgraph.folder import EXTERNAL, FLOWS_OUT, SCALAR, VECTOR, Subprocess
from jaxme.io.madgraph.memory import Frame, View
from jaxme.io.madgraph.model import Model
from jaxme.physics import helicity
from jaxme.physics.formulas import Formula, formula_of
from jaxme.physics.polynomials import Polynomial, as_result
from jaxme.physics.wjets.circuit import Recorder

#: A wavefunction has its momentum in two complex numbers, and then up to four components.
_WAVE = 6
MOST_STATEMENTS = 5_000_000


class Leg(NamedTuple):
    kind: str  # one of EXTERNAL
    mass: str  # a variable of the model, or "" if it is 0


class Recorded(NamedTuple):
    legs: list[Leg]
    variables: list[str]
    #: Both take the ``inputs_of``. This gives the real and imaginary part of each.
    denominators: Formula
    square: Formula  # It also takes those of their reciprocals.


class _Recording:
    """The ``World`` of one subprocess's routines."""

    def __init__(self, subprocess: Subprocess, model: Model, zeros: Collection[str]) -> None:
        self.subprocess, legs = subprocess, len(subprocess.helicities[0])
        # Each call has at most two denominators, and each of those two parts.
        spare = 4 * sum(len(each.calls) for each in subprocess.routines.values())
        rows = legs * (4 + helicity.LEG_ROWS) + 2 * len(subprocess.variables) + spare
        self.recorder = Recorder(rows)
        self._unused: Iterator[int] = iter(range(1, 1 + rows))
        self.momenta = self._symbols(4 * legs)
        self._leg_rows = [self._symbols(helicity.LEG_ROWS) for _ in range(legs)]
        self._variables = {}
        for name in subprocess.variables:
            real, imaginary = self._symbols(2)
            value = real + 1j * imaginary if name in model.complex_ones else real
            self._variables[name] = 0.0 if name in zeros else value
        self.legs: dict[int, Leg] = {}
        self.denominators: list[Any] = []
        self._reciprocals: dict[Any, Any] = {}
        self._results: dict[Any, list[Any]] = {}
        self._running: set[str] = set()
        self._spent = 0
        self.frames = {name: Frame(each, self) for name, each in subprocess.routines.items()}

    def _symbols(self, count: int) -> list[Any]:
        return [Polynomial.of_rows(self.recorder, {row: 1}) for row in islice(self._unused, count)]

    def parameter(self, name: str) -> Any:
        if name not in self._variables:
            raise InputError(f"the variable {name} is not understood")
        return self._variables[name]

    def spend(self, statements: int) -> None:
        self._spent += statements
        if self._spent > MOST_STATEMENTS:
            raise InputError(f"it is too large: reading it takes over {MOST_STATEMENTS} steps")

    def reciprocal(self, value: Any) -> Any:
        if not isinstance(value, Polynomial):
            return 1 / value
        if (key := _key(value)) not in self._reciprocals:
            real, imaginary = self._symbols(2)
            self._reciprocals[key] = real + 1j * imaginary if value.imag else real
            self.denominators.append(value)
        return self._reciprocals[key]

    def run(self, name: str, arguments: list[View]) -> None:
        if name in EXTERNAL:
            self._external(name, arguments)
        elif name in self._running:
            raise InputError(f"the routine {name} calls itself")
        else:
            self._running.add(name)
            self._vertex(self.frames[name], arguments)
            self._running.remove(name)

    def _external(self, name: str, arguments: list[View]) -> None:
        """The arguments are the momentum, any mass and helicity, a sign, and the result."""
        first, *others, result = arguments
        place, (*state, sign) = first.start // 4, (each.read(1)[0] for each in others)
        if (key := (name, place, *map(_key, state), sign)) not in self._results:
            mass, spin = state or (0.0, 0)
            named = [key for key, value in self._variables.items() if mass and value is mass]
            if (mass and not named) or (name == VECTOR and not (mass or spin)):
                raise InputError(f"the mass of particle {place + 1} is not understood")
            self.legs[place], rows = Leg(name, "".join(named)), self._leg_rows[place]
            if name == SCALAR:
                parts = [1, 0, 0, 0]
            elif name == VECTOR:
                parts = helicity.polarisation(rows, spin)
            else:
                parts = helicity.spinor(rows, spin, bool(mass), sign < 0)
                parts = helicity.barred(parts) if name == FLOWS_OUT else parts
            is_incoming = place < len(self.subprocess.flavours[0].incoming)
            e, x, y, z = (-each if is_incoming else each for each in first.read(4))
            self._results[key] = [e + 1j * z, x + 1j * y, *parts]
        result.write(self._results[key])

    def _vertex(self, frame: Frame, arguments: list[View]) -> None:
        """Its last argument is its result. Most helicities give it inputs that it has seen."""
        routine = frame.routine
        if routine.name in self.subprocess.own:
            frame.run(arguments)
            return
        sizes = [_WAVE if routine.variables[name].bounds else 1 for name in routine.arguments]
        given = [view.read(size) for view, size in zip(arguments[:-1], sizes, strict=False)]
        key = routine.name, *(_key(each) for values in given for each in values)
        if key not in self._results:
            result = View([0] * sizes[-1])
            # It is linear in each wavefunction, and nothing needs the momentum of one that is 0.
            if all(any(values[2:]) for values in given if len(values) > 1):
                result.write([None] * frame.sizes[routine.arguments[-1]])
                frame.run([*map(View, given), result])
            if any(each is None for each in result.cells):
                raise InputError(f"the routine {routine.name} does not set all of its result")
            self._results[key] = [*result.cells[:2], *map(_as_rows, result.cells[2:])]
        arguments[-1].write(self._results[key])


def _key(value: Any) -> Any:
    return value.key if isinstance(value, Polynomial) else value


def _as_rows(value: Any) -> Any:
    return value.recorded() if isinstance(value, Polynomial) else value


def record(subprocess: Subprocess, model: Model, zeros: Collection[str]) -> Recorded:
    """``zeros`` are the variables that are known to be 0."""
    legs = len(subprocess.helicities[0])
    try:
        world, total = _Recording(subprocess, model, zeros), 0
        for row in subprocess.helicities:
            given = View(world.momenta), View(list(row)), View([1] * legs)
            frame = world.frames[subprocess.main]
            total = total + _as_rows(frame.run(given[: len(frame.routine.arguments)]))
        known = [world.legs[place] for place in range(legs)]
    except InputError as error:
        raise InputError(f"{subprocess.name}: {error}") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        problem = f"its routines do not fit together ({type(error).__name__})"
        raise InputError(f"{subprocess.name}: {problem}: damaged, or of another version") from error
    if not isinstance(total, Polynomial):
        raise InputError(f"{subprocess.name}: its square is 0 with these parameters")
    parts = [as_result(part) for each in world.denominators for part in (each.real, each.imag)]
    square = as_result(total * (1 / subprocess.denominator))
    formulas = formula_of(world.recorder, parts), formula_of(world.recorder, [square])
    return Recorded(known, subprocess.variables, *formulas)


def _rows_of(leg: Leg, momentum: Sequence[Any], variables: Mapping[str, Any]) -> list[Any]:
    mass = variables[leg.mass] if leg.mass else 0.0
    if leg.kind == VECTOR:
        return helicity.vector_rows(momentum, mass, bool(leg.mass))
    return [] if leg.kind == SCALAR else helicity.fermion_rows(momentum, mass)


def inputs_of(
    recorded: Recorded,
    momenta: Sequence[Sequence[Any]],
    by_leg: Sequence[list[Any]],
    variables: Mapping[str, Any],
) -> list[Any]:
    """All but the reciprocals. ``by_leg`` has each particle's rows of ``physics.helicity``."""
    rows = [each for momentum in momenta for each in momentum]
    for own in by_leg:
        rows += own + [0.0] * (helicity.LEG_ROWS - len(own))
    parts = ((variables[name].real, variables[name].imag) for name in recorded.variables)
    return rows + [each for pair in parts for each in pair]


def reciprocal(real: Any, imaginary: Any) -> list[Any]:
    inverse = 1 / (real**2 + imaginary**2 + 1e-30)
    return [real * inverse, -imaginary * inverse]


def square_of(recorded: Recorded, momenta: Array, variables: Mapping[str, Any]) -> Array:
    """``momenta`` is (particles, 4, points)."""
    vectors = [list(momentum) for momentum in momenta]
    by_leg = [_rows_of(*pair, variables) for pair in zip(recorded.legs, vectors, strict=True)]
    inputs = inputs_of(recorded, vectors, by_leg, variables)
    parts = recorded.denominators(inputs)
    for real, imaginary in zip(parts[::2], parts[1::2], strict=True):
        inputs += reciprocal(real, imaginary)
    (found,) = recorded.square.in_jax(inputs, momenta.dtype)
    return jnp.broadcast_to(found, momenta.shape[2:])
