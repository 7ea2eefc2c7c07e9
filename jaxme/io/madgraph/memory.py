"""Following a routine's statements, on numbers and on polynomials alike."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from jaxme.errors import InputError
from jaxme.io.madgraph.routines import (
    Assignment,
    Call,
    Conditional,
    Loop,
    Place,
    Routine,
    Statement,
)

_LARGEST_ARRAY = 2**20
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "DBLE": lambda z: z.real,
    "REAL": lambda z: z.real,
    "DIMAG": lambda z: z.imag,
    "DCONJG": lambda z: z.conjugate(),
    "CONJG": lambda z: z.conjugate(),
    "DCMPLX": lambda real, imaginary=0: real + 1j * imaginary if imaginary else real,
}


class View(NamedTuple):
    """Fortran passes the place of an array's element, from which on the callee sees it."""

    cells: list[Any]
    start: int = 0

    def read(self, count: int) -> list[Any]:
        return self.cells[self.start : self.start + count]

    def write(self, values: Sequence[Any]) -> None:
        if self.start + len(values) > len(self.cells):
            raise IndexError
        self.cells[self.start : self.start + len(values)] = values


class World(Protocol):
    """What lies outside a routine."""

    def parameter(self, name: str) -> Any: ...

    def reciprocal(self, value: Any) -> Any: ...

    def run(self, name: str, arguments: list[View]) -> None: ...

    def spend(self, statements: int) -> None:
        """Raises once the work is too much."""


class Frame:
    """One routine's variables. As in Fortran, they last from one call to the next."""

    def __init__(self, routine: Routine, world: World) -> None:
        self.routine, self.world = routine, world
        self.reciprocal = world.reciprocal
        self.views: dict[str, View] = {}
        self.axes: dict[str, list[tuple[int, int]]] = {}  # the first index, and the stride
        self.sizes: dict[str, int] = {}
        for name, value in routine.constants:
            self.views[name] = View([value(self)])
        for name, _, bounds in routine.variables.values():
            size, self.axes[name] = 1, []
            for low, high in bounds:
                self.axes[name].append((low(self), size))
                size *= 1 if high is None else high(self) - low(self) + 1
            if size > _LARGEST_ARRAY:
                raise InputError(f"{name} has over {_LARGEST_ARRAY} elements")
            self.views.setdefault(name, View([None] * size))
            self.sizes[name] = size
        self.views.setdefault(routine.name, View([None]))
        for first, values in routine.data:
            self._view(first).write([each(self) for each in values])

    def _element(self, name: str, indices: Sequence[int]) -> View:
        cells, start = self.views[name]
        for index, (low, stride) in zip(indices, self.axes[name], strict=True):
            start += (index - low) * stride
        if start < 0:
            raise IndexError
        return View(cells, start)

    def _view(self, place: Place) -> View:
        if place.name not in self.views:
            return View([place.value(self)])
        if not place.indices:
            return self.views[place.name]
        return self._element(place.name, [each(self) for each in place.indices])

    def _known(self, name: str, view: View) -> Any:
        if (value := view.cells[view.start]) is None:
            raise InputError(f"in the routine {self.routine.name}, {name} is used before it is set")
        return value

    def value(self, name: str) -> Any:
        return (
            self._known(name, self.views[name])
            if name in self.views
            else self.world.parameter(name)
        )

    def call(self, name: str, arguments: list[Any]) -> Any:
        if name in self.views:
            return self._known(name, self._element(name, arguments))
        if name not in _FUNCTIONS:
            raise InputError(f"in the routine {self.routine.name}, {name} is not understood")
        return _FUNCTIONS[name](*arguments)

    def run(self, arguments: Sequence[View]) -> Any:
        """Returns a function's value."""
        self.views.update(zip(self.routine.arguments, arguments, strict=True))
        self._follow(self.routine.body)
        return self.views[self.routine.name].cells[0]

    def _follow(self, body: Sequence[Statement]) -> None:
        self.world.spend(len(body) + 1)
        for statement in body:
            match statement:
                case Assignment(target, value):
                    self._assign(target, value(self))
                case Call(name, arguments):
                    self.world.run(name, [self._view(each) for each in arguments])
                case Loop(counter, first, last, inner):
                    self.world.spend(max(last(self) - first(self), 0))
                    for index in range(first(self), last(self) + 1):
                        self.views[counter].write([index])
                        self._follow(inner)
                case Conditional(condition, then) if condition(self):
                    self._follow([then])

    def _assign(self, target: Place, value: Any) -> None:
        if target.name not in self.views:
            raise InputError(f"in the routine {self.routine.name}, {target.name} is not declared")
        variable = self.routine.variables.get(target.name)
        value = value if variable and variable.is_complex else value.real
        view = self._view(target)
        is_whole = self.axes.get(target.name) and not target.indices
        view.write([value] * (len(view.cells) if is_whole else 1))
