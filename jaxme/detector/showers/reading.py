"""An event as one assignment reads it, and the numbers that describe it to a network.

The quarks' jets and the missing momentum have k undone, and masses are over the resonances'. So
what a network learns at one (m_t, k) moves with the hypothesis.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxme.detector.showers.network import rectifier
from jaxme.physics.vectors import FourVector, add, dot, scale
from jaxme.settings import Config

#: Jets are measured about this far below their quarks, which centres the masses' features.
_RESPONSE = 0.93
#: Added to squared momenta and masses in GeV^2, so that a lost quark's logarithms are finite.
_FLOOR = 25.0
#: An imbalance well below this, in GeV, has no direction to speak of.
_USUAL_BALANCE = 8.0


class Reading(NamedTuple):
    """Sequences run over b_lep, b_had, the harder light jet and the softer. Arrays broadcast.

    With two leptons they run over the positive one's b and the negative one's.
    """

    leptons: Sequence[FourVector]
    missing: tuple[Any, Any]
    jets: Sequence[FourVector]  # massless, and zero if the quark is lost
    found: Sequence[Any]  # 1 if it has a jet, and otherwise 0
    log_mass: Sequence[Any]
    companion: Sequence[Any]
    tagged: Sequence[Any]
    near_count: Any  # jets of radiation
    far_count: Any
    radiated_pt: Any  # their scalar sum
    radiated: tuple[Any, Any]  # and their vector sum
    hardest: FourVector  # of them, or zero

    @property
    def lepton(self) -> FourVector:
        return self.leptons[0]


def _log_size(x: Any, y: Any, usual: float, xp: Any) -> Any:
    return xp.log((x**2 + y**2 + _FLOOR) * (1 / usual**2))


def _peak(log_ratio: Any, width: float) -> list[Any]:
    """Where a mass lies: a step across its peak, the peak itself, and how far off it is."""
    pull = log_ratio * (1 / width)
    bell = 1 / (1 + pull**2)
    return [2 * pull * bell, 2 * bell - 1, log_ratio]


def _of_jet(reading: Reading, role: int, with_masses: bool, xp: Any) -> list[Any]:
    jet = reading.jets[role]
    log_pt = _log_size(jet.x, jet.y, 50, xp)
    forward = jet.z**2 / (jet.e**2 + _FLOOR)
    mass = (reading.log_mass[role] + 1.6) / 0.3 * with_masses
    values = log_pt, 2 * forward, mass, 2 * reading.companion[role]
    return [reading.found[role] * value for value in values]


def _of_jets(reading: Reading, with_masses: bool, xp: Any) -> list[Any]:
    found = reading.found
    each = [value for role in range(4) for value in _of_jet(reading, role, with_masses, xp)]
    tags = [*reading.tagged[:2], reading.tagged[2] + reading.tagged[3]]
    return [*each, *tags, *(1 - found[role] for role in (0, 1, 3))]


def _of_masses(reading: Reading, mt: Any, w_mass: float, xp: Any) -> list[Any]:
    b_lep, b_had, hard, soft = reading.jets
    has_b_lep, has_b_had, _, has_w = reading.found
    pairs = (hard, soft), (hard, b_had), (soft, b_had)
    s_w, s_hard, s_soft = (2 * abs(dot(*pair)) * (1 / _RESPONSE**2) + _FLOOR for pair in pairs)
    s_lep = 2 * abs(dot(reading.lepton, b_lep)) * (1 / _RESPONSE) + _FLOOR
    log_top, log_gap = xp.log(mt**2), xp.log((mt**2 - w_mass**2) / 2)
    w = xp.log(s_w * (1 / w_mass**2))
    top = xp.log(s_w + s_hard + s_soft) - log_top

    visible, (x, y) = add(reading.lepton, b_lep), reading.missing
    missing = xp.sqrt(x**2 + y**2)
    lepton_pt = xp.sqrt(reading.lepton.x**2 + reading.lepton.y**2)
    across_w = 2 * abs(lepton_pt * missing - reading.lepton.x * x - reading.lepton.y * y)
    visible_et = xp.sqrt(s_lep + visible.x**2 + visible.y**2)
    across_top = s_lep + 2 * abs(visible_et * missing - visible.x * x - visible.y * y)
    return [
        *(has_w * value for value in _peak(w, 0.3)),
        *(has_w * has_b_had * value for value in _peak(top, 0.25)),
        *(has_w * has_b_had * value for value in _peak(top - w, 0.25)[:2]),
        has_b_had * (xp.log(s_hard) - log_gap),
        has_b_had * has_w * (xp.log(s_soft) - log_gap),
        *(has_b_lep * value for value in _peak(xp.log(s_lep / 2) - log_gap, 0.4)[::2]),
        *(has_b_lep * value for value in _peak(xp.log(across_top) - log_top, 0.3)[::2]),
        xp.log(across_w * (1 / w_mass**2) + 0.2),
    ]


def _with_neutrino(reading: Reading, mt: Any, w_mass: float, xp: Any) -> list[Any]:
    """The leptonic top's mass, for both neutrinos that give the W its mass, or come nearest."""
    lepton, (x, y) = reading.lepton, reading.missing
    lepton_pt2, missing2 = lepton.x**2 + lepton.y**2, x**2 + y**2 + 1
    product = w_mass**2 / 2 + lepton.x * x + lepton.y * y
    # The discriminant is kept positive smoothly, since the density is interpolated in k.
    root = xp.sqrt(rectifier(10 * (product**2 / (lepton_pt2 * missing2) - 1), xp) / 10)
    middle, gap = product * lepton.z / lepton_pt2, root * lepton.e * xp.sqrt(missing2 / lepton_pt2)
    gap = xp.where(lepton.z < 0, -gap, gap)
    visible, values = add(lepton, scale(1 / _RESPONSE, reading.jets[0])), []
    for z in (middle - gap, middle + gap):
        top = add(visible, FourVector(xp.sqrt(missing2 + z**2), x, y, z))
        values += _peak(xp.log(abs(dot(top, top)) + _FLOOR) - xp.log(mt**2), 0.25)[:2]
    return [reading.found[0] * value for value in values]


def _with_radiation(reading: Reading, mt: Any, w_mass: float, xp: Any) -> list[Any]:
    """The resonances' masses if the hardest jet of radiation came from their decays."""
    b_lep, b_had, hard, soft = reading.jets
    extra = reading.hardest

    def log_mass(*parts: FourVector) -> Any:
        total = add(extra, *parts)
        return xp.log(abs(dot(total, total)) * (1 / _RESPONSE**2) + _FLOOR)

    values = [
        *_peak(log_mass(hard, soft) - 2 * math.log(w_mass), 0.3),
        *_peak(log_mass(hard, soft, b_had) - xp.log(mt**2), 0.25),
        *_peak(log_mass(b_lep, reading.lepton) - xp.log(mt**2 - w_mass**2), 0.4)[::2],
        2 * extra.z**2 / (extra.e**2 + _FLOOR),
    ]
    radiates = xp.minimum(reading.near_count + reading.far_count, 1)
    return [radiates * value for value in values]


def _of_recoil(reading: Reading, xp: Any) -> list[Any]:
    lepton, (x, y) = reading.lepton, reading.missing
    hadronic = add(*reading.jets[1:])
    leptonic = lepton.x + reading.jets[0].x + x, lepton.y + reading.jets[0].y + y
    pair = leptonic[0] + hadronic.x, leptonic[1] + hadronic.y
    balance = pair[0] + reading.radiated[0], pair[1] + reading.radiated[1]
    # Energy that a quark left outside its jet unbalances the event along that jet.
    softened = 1 / xp.sqrt(balance[0] ** 2 + balance[1] ** 2 + _USUAL_BALANCE**2)
    axes = [(x, y), *((p.x, p.y) for p in (lepton, reading.hardest, *reading.jets))]
    cosines = [
        (balance[0] * a + balance[1] * b) * softened / xp.sqrt(a**2 + b**2 + 1) for a, b in axes
    ]
    return [
        *cosines,
        _log_size(lepton.x, lepton.y, 50, xp),
        _log_size(x, y, 50, xp),
        _log_size(hadronic.x, hadronic.y, 80, xp) / 2,
        _log_size(*leptonic, 80, xp) / 2,
        _log_size(*pair, 25, xp) / 2,
        _log_size(*balance, 15, xp),
        xp.log1p(reading.radiated_pt * (1 / 30)),
        reading.near_count,
        reading.far_count,
    ]


def _of_distances(reading: Reading, xp: Any) -> list[Any]:
    """1 / (1 + Delta R^2) between the hadronic top's jets, nearly. It is 0 if one is lost."""
    # A lost quark has no pT, and the root of zero no derivative.
    pt = [xp.sqrt(jet.x**2 + jet.y**2 + 1e-30) for jet in reading.jets]
    near = []
    for i, j in ((2, 3), (1, 2), (1, 3)):
        product = pt[i] * pt[j]
        near.append(3 * product / (product + 2 * abs(dot(reading.jets[i], reading.jets[j])) + 1))
    return near


def describe(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> list[Any]:
    """``READING_FEATURES`` numbers of order one. ``xp`` is NumPy on the host."""
    w_mass = config.physics.w_mass
    return [
        *_of_jets(reading, config.detector.showers.masses, xp),
        *_of_masses(reading, mt, w_mass, xp),
        *_with_neutrino(reading, mt, w_mass, xp),
        *_with_radiation(reading, mt, w_mass, xp),
        *_of_recoil(reading, xp),
        *_of_distances(reading, xp),
    ]


def describe_dilepton(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> list[Any]:
    """``DILEPTON_FEATURES`` such numbers. Those of the two tops are added up."""
    tops = []
    for role, (lepton, jet) in enumerate(zip(reading.leptons, reading.jets, strict=True)):
        square = 2 * abs(dot(lepton, jet)) * (1 / _RESPONSE) + _FLOOR
        edge = _peak(xp.log(square / (mt**2 - config.physics.w_mass**2)), 0.5)
        own = _of_jet(reading, role, config.detector.showers.masses, xp)
        tops.append([*own, *(reading.found[role] * value for value in edge), reading.found[role]])
    radiation = xp.log1p(reading.radiated_pt * (1 / 30)), reading.near_count, reading.far_count
    return [*(one + other for one, other in zip(*tops, strict=True)), *radiation]
