"""A card's values in a reaction, where m_t is the grid's axis and any parameter may be fitted."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxme.errors import InputError
from jaxme.io.madgraph.model import Model, card_value, parameters_of, values_of
from jaxme.physics.couplings import top_width
from jaxme.settings.physics import Physics

TOP_MASS, TOP_WIDTH, TOP_YUKAWA, B_MASS = "mass 6", "decay 6", "yukawa 6", "mass 5"


@dataclass(frozen=True)
class FollowingWidth:
    """A top's, from the ``width`` at one ``mass``, in proportion to that at leading order."""

    mass: float
    width: float

    def __call__(self, physics: Physics, mt: Any) -> Any:
        return self.width * top_width(Physics(), mt) / top_width(Physics(), self.mass)


class Card:
    """The parameters, and the model's variables that follow from them.

    Attributes:
        nominal: Every parameter's value. The top's are those at ``top_mass``.
        top_mass: The file's own, or 0 if no top follows the grid.
        followers: The places of the parameters that follow m_t.
    """

    def __init__(
        self, model: Model, nominal: Mapping[str, float], given: Collection[str], has_top: bool
    ) -> None:
        self.model, self.nominal = model, dict(nominal)
        self.top_mass = 0.0
        self.followers: list[str] = []
        if has_top and TOP_MASS not in model.entries:
            raise InputError("its card has no mass for the top")
        if has_top:
            name = model.entries[TOP_MASS]
            self.top_mass = self.nominal[name] = card_value(model, name)
            own = [place for place in (TOP_WIDTH, TOP_YUKAWA) if place in model.entries]
            self.followers = [TOP_MASS, *(p for p in own if model.entries[p] not in given)]
        self._known: dict[str, tuple[Any, set[str]]] = {}

    def changes(self, values: Mapping[str, Any], mt: Any) -> dict[str, Any]:
        """The parameters that differ from their nominal values."""
        found = {name: value for name, value in values.items() if name in self.nominal}
        for place in self.followers:
            name = self.model.entries[place]
            if place == TOP_MASS:
                found[name] = mt
            elif place == TOP_WIDTH:
                width_fn = FollowingWidth(self.top_mass, self.nominal[name])
                found.setdefault(name, width_fn(Physics(), mt))
            else:
                found.setdefault(name, self.nominal[name] * mt / self.top_mass)
        return found

    def _look_up(self, names: Collection[str]) -> None:
        if new := [name for name in names if name not in self._known]:
            with jax.enable_x64(True), jax.ensure_compile_time_eval():
                found = values_of(self.model, new, self.nominal)
                for name in new:
                    value = np.asarray(found[name]).item()
                    self._known[name] = value, parameters_of(self.model, name)

    def read_by(self, names: Collection[str]) -> set[str]:
        """The parameters that these variables follow from."""
        self._look_up(names)
        return set().union(*(self._known[name][1] for name in names))

    def variables(self, names: Collection[str], changes: Mapping[str, Any]) -> dict[str, Any]:
        """Those that the ``changes`` leave alone are plain numbers, and cost a kernel nothing."""
        moved = [name for name in names if not self.read_by([name]).isdisjoint(changes)]
        found = values_of(self.model, moved, self.nominal | dict(changes))
        return {name: found[name] if name in moved else self._known[name][0] for name in names}

    def at_random(self, names: Collection[str], count: int) -> dict[str, np.ndarray]:
        """At so many cards near this one. What is 0 is not 0 in them, and no cosine exceeds 1."""
        rng = np.random.default_rng(0)
        values = {k: (v or 0.7) * rng.uniform(0.9, 1, count) for k, v in self.nominal.items()}
        with jax.enable_x64(True):
            found = values_of(self.model, names, values)
        return {name: np.broadcast_to(found[name], count) for name in names}
