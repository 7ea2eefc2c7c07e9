"""The numbers by which a proposal's network knows an assignment.

They are of order one, and stay the same if the event is turned about the beam. Jets have the middle
k undone, and masses are over those of the poles at the middle m_t, so one network serves any grid.
"""

from itertools import combinations
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.blocks.block import Scene
from jaxme.blocks.choice import pieces_of
from jaxme.blocks.ellipse import ellipse_of
from jaxme.blocks.hadronic_top import JetPair
from jaxme.blocks.jet import LeptonicTop
from jaxme.blocks.neutrino import measured_masses
from jaxme.chains.tree import parent_of
from jaxme.detector.parts.leptons import pull_unit
from jaxme.physics.vectors import Plane, along, gap_between, scale, transverse
from jaxme.qmc.fusion import pin


def _soft(x: Array, unit: float) -> Array:
    """x / unit near zero, and about its root far from it."""
    return x / (unit * jnp.sqrt(1 + jnp.abs(x) / unit))


def _peak(ratio: Array, width: float) -> list[Array]:
    """The logarithm of a ratio that belongs near 1, and a step across that place."""
    log = jnp.log(jnp.clip(ratio, 0.01, 100))
    return [log, log / (width + jnp.abs(log))]


class _Seen:
    """The measured legs, as massless vectors."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        chain, given = scene.response.chain, scene.assignment
        self.kjes = scene.tables.kjes.mean()
        leptons = zip(chain.legs("lepton"), given.leptons, strict=True)
        self.axes = {leg: along(1.0, each.direction) for leg, each in leptons}
        self.energies = {leg: scene.lepton(leg).energy for leg in self.axes}
        self.found: dict[str, Any] = dict.fromkeys(self.axes, 1)
        for leg in chain.quarks:
            jet = scene.jet(leg)
            self.axes[leg], self.energies[leg] = jet.axis, jet.energy / self.kjes
            self.found[leg] = 1 - jet.lost.astype(jet.energy.dtype)
        first = next(iter(self.axes.values()))
        self.cosine, self.sine = pin((first.x / transverse(first), first.y / transverse(first)))

    def turned(self, x: Any, y: Any) -> list[Array]:
        """Along the first lepton, and across it."""
        return [x * self.cosine + y * self.sine, y * self.cosine - x * self.sine]

    def squared_mass(self, one: str, other: str) -> Array:
        gap = gap_between(self.axes[one], self.axes[other])
        return self.energies[one] * self.energies[other] * gap + 1

    def pole(self, path: str) -> Any:
        return self.scene.central_pole(path).mass_squared


def _of_legs(seen: _Seen) -> list[Any]:
    values = []
    for leg, axis in seen.axes.items():
        sine = transverse(axis)
        own = jnp.log(seen.energies[leg] * sine / 50), axis.z, jnp.log(sine)
        values += [
            seen.found[leg] * each for each in (*own, *seen.turned(axis.x / sine, axis.y / sine))
        ]
    for one, other in combinations(seen.axes, 2):
        log_mass = jnp.log(seen.squared_mass(one, other) / 100**2)
        values.append(seen.found[one] * seen.found[other] * log_mass)
    return values


def _of_hadronic_top(seen: _Seen, pair: JetPair) -> list[Any]:
    """How far the jets are from the W's pole, and the b from the top's once the W is on its own."""
    w, top = seen.pole(parent_of(pair.first)), seen.pole(parent_of(pair.b))
    s_w = seen.squared_mass(pair.first, pair.second)
    first, second = (seen.squared_mass(leg, pair.b) for leg in (pair.first, pair.second))
    has_w, has_b = seen.found[pair.second], seen.found[pair.b]
    whole = _peak((first + second) * jnp.sqrt(w / s_w) / (top - w), 0.25)
    whole += [*_peak((s_w + first + second) / top, 0.25), first / (first + second)]
    return [
        *(has_w * each for each in _peak(s_w / w, 0.3)),
        *(has_w * has_b * each for each in whole),
        *(has_b * each for each in _peak(first / (top - w), 0.3)),
    ]


def _of_leptonic_top(seen: _Seen, top: LeptonicTop, target: Plane) -> list[Any]:
    """The masses that the neutrinos' likely pT implies, and where that lies on the ellipse."""
    w, pole = seen.pole(top.w), seen.pole(top.top)
    axes = seen.axes[top.lepton], seen.axes[top.b]
    lepton, b = scale(seen.energies[top.lepton], axes[0]), scale(seen.energies[top.b], axes[1])
    s_w, s_tops = pin(measured_masses(lepton, b, jnp.stack(target), w))
    room = (pole - w) / seen.squared_mass(top.lepton, top.b)
    values = [*_peak(room, 0.3)]
    for s_top in s_tops:
        values += _peak((s_top - s_w) / (pole - w), 0.25)

    ellipse = pin(ellipse_of(axes, lepton, scale(jnp.minimum(0.9 * room, 1), b), w, pole))
    one, other = (scale(ellipse.radius, axis) for axis in (ellipse.one, ellipse.other))
    x, y = target[0] - ellipse.centre.x, target[1] - ellipse.centre.y
    area = one.x * other.y - one.y * other.x + 1
    u, v = pin(((other.y * x - other.x * y) / area, (one.x * y - one.y * x) / area))
    size = jnp.sqrt(u**2 + v**2 + 0.01)
    values += [u / size, v / size, *_peak(size, 0.3), jnp.log(jnp.abs(area) / 50**2)]
    for vector in ((x, y), (one.x, one.y), (other.x, other.y)):
        values += [_soft(each, 50) for each in seen.turned(*vector)]
    return [*_peak(s_w / w, 0.2), *(seen.found[top.b] * each for each in values)]


def features_of(scene: Scene) -> Array:
    seen, response, given = _Seen(scene), scene.response, scene.assignment
    pieces, tables = pieces_of(response.chain), scene.tables
    values = [
        *(jnp.log(axis[-1] / axis[0]) / 0.2 for axis in (tables.mt, tables.kjes)),
        jnp.log(tables.mt.mean() / 172) / 0.1,
        jnp.log(seen.kjes) / 0.1,
        given.charge,
        *_of_legs(seen),
    ]
    for lepton in given.leptons:
        values += [lepton.flavour, jnp.log(pull_unit(response.model, lepton) / 0.05 + 0.01)]
    for quark, lost in enumerate(given.lost):
        values += [lost, *(~lost * each for each in response.jet_features(given, quark))]

    # What the recoil alone leaves to the neutrinos, and what the missing momentum says of them
    recoil = -given.visible - given.extra
    measured = response.whole_event or response.pins_neutrino
    target = given.met if measured else recoil
    for vector in (
        target,
        given.extra,
        *[given.balance] * measured,
        *response.radiation_features(given),
    ):
        values += [_soft(each, 30) for each in seen.turned(*vector)]
        values.append(jnp.log((vector[0] ** 2 + vector[1] ** 2) / 30**2 + 0.1))
    for dijet in pieces.dijets:
        peak = _peak(seen.squared_mass(dijet.first, dijet.second) / seen.pole(dijet.boson), 0.3)
        values += [seen.found[dijet.first] * seen.found[dijet.second] * each for each in peak]
    for pair in pieces.hadronic:
        values += _of_hadronic_top(seen, pair)
    for top in pieces.leptonic:
        values += _of_leptonic_top(seen, top, (target[0], target[1]))
    return jnp.nan_to_num(jnp.stack([jnp.asarray(each, given.met.dtype) for each in values]))
