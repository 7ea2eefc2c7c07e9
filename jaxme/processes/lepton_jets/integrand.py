"""The fast method's integrand, at every (m_t, k) hypothesis from one set of points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, add, along
from jaxme.processes.lepton_jets.hadronic import solve_hadronic
from jaxme.processes.lepton_jets.measured import jet_factor
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND, Slot
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.measured import lepton_factor, met_factor, pair_prior, pair_target
from jaxme.processes.top_pairs.neutrino import Neutrino, on_ellipse, on_line
from jaxme.processes.top_pairs.parton_level import (
    Hypotheses,
    Virtualities,
    parton_weight,
)
from jaxme.processes.top_pairs.resonances import Pole, poles_of, virtuality
from jaxme.qmc.fusion import pin

#: The variables, the most important first, since early Sobol dimensions are the most even.
#: A resonance's variable is asinh((s - M^2) / (M Gamma)); ``b_lep`` and ``balance`` are logarithms
#: of the b's energy and of sqrt(E1 / E2), relative to the measured ones.
VARIABLES = ("angle", "b_lep", "balance", "top_had", "w_had", "lepton", "w_lep", "top_lep")


def active_variables(model: Model) -> tuple[str, ...]:
    """Those of ``VARIABLES`` that this model integrates over."""
    detector = model.config.detector
    unused = ("lepton",) * (not detector.leptons.smear)
    unused += ("w_lep", "top_lep") * (not detector.pair_pt.enabled)
    return tuple(name for name in VARIABLES if name not in unused)


def _neutrino(
    model: Model,
    slot: Slot,
    x: dict[str, Array],
    poles: tuple[Pole, Pole],
    lepton: FourVector,
    b: FourVector,
    rest: FourVector,
) -> tuple[Neutrino, Any, Any]:
    """The neutrino and the pair's pT (x, y), given the sum ``rest`` of all else."""
    if not model.config.detector.pair_pt.enabled:
        qx, qy = -slot.extra[0], -slot.extra[1]
        target = qx - rest.x, qy - rest.y
        return on_line(lepton, b, target, poles[0][:2], poles[1][:2], x["angle"]), qx, qy
    s_w, w_slope = virtuality(x["w_lep"], poles[0])
    s_top, top_slope = virtuality(x["top_lep"], poles[1])
    aim_x, aim_y, tolerance = pair_target(model, slot)
    target = aim_x - rest.x, aim_y - rest.y
    neutrino = pin(
        on_ellipse(slot.gaps[0], slot.plane, lepton, b, s_w, s_top, target, tolerance, x["angle"])
    )
    qx, qy = pin((rest.x + neutrino.momentum.x, rest.y + neutrino.momentum.y))
    return neutrino._replace(jacobian=neutrino.jacobian * (w_slope * top_slope)), qx, qy


def integrand(
    model: Model, hypotheses: Hypotheses, slot: Slot, points: Array, volume: Array
) -> Array:
    """Values of shape (masses, scales, points), for ``points`` of shape (variables, points).

    ``volume`` is one over the points' density. The values' mean, times ``TO_PICOBARN`` and the tag
    probability, is the slot's density. The lepton, the light quarks and the leptonic b are the
    same at every mass, so three of the four jets' transfer functions are shared.
    """
    return values_and_partons(model, hypotheses, slot, points, volume)[0]


def values_and_partons(
    model: Model,
    hypotheses: Hypotheses,
    slot: Slot,
    points: Array,
    volume: Array,
    seen: Slot | None = None,
) -> tuple[Array, Partons]:
    """``integrand``, and the partons at its points.

    ``slot`` places the partons. They are compared with ``seen``, which is the same by default.
    """
    seen = slot if seen is None else seen
    kjes = hypotheses.kjes[:, None]
    x = dict(zip(active_variables(model), points, strict=True))
    w_pole, leptonic, hadronic = poles_of(model, hypotheses, slot.charge)

    s_w, w_slope = virtuality(x["w_had"], w_pole)
    s_top, top_slope = virtuality(x["top_had"], hadronic)
    ratio = jnp.exp(x["balance"]) * jnp.sqrt(slot.jet_energy[FIRST] / slot.jet_energy[SECOND])
    s_w, s_top, ratio = pin((s_w, s_top, ratio))
    quarks = solve_hadronic(slot, s_w, s_top, ratio)
    lepton_energy, lepton_weight = lepton_factor(model, slot, x.get("lepton", 0 * ratio))
    lepton = along(lepton_energy, slot.lepton_direction)
    b_lep = along(slot.jet_energy[B_LEP] * jnp.exp(x["b_lep"]), slot.jet_direction[B_LEP])
    volume *= lepton_weight * b_lep.e**2 / 2
    rest = add(lepton, b_lep, quarks.first, quarks.second, quarks.b)
    neutrino, qx, qy = _neutrino(model, slot, x, (w_pole, leptonic), lepton, b_lep, rest)

    partons = Partons(lepton, neutrino.momentum, b_lep, quarks.b, quarks.first, quarks.second)
    s = Virtualities(neutrino.s_w, neutrino.s_top, s_w, s_top)
    mass_index = jnp.arange(len(hypotheses.mt))[:, None]
    mu = parton_weight(model, hypotheses, mass_index, partons, s, slot.charge)
    # Far off shell the Jacobians' own product would overflow float32, so mu meets them one by one.
    mu = mu * (quarks.jacobian * (w_slope * top_slope)) * neutrino.jacobian
    recoil = pair_prior(model, seen, qx, qy) * met_factor(model, hypotheses, seen, qx, qy)
    mu *= recoil * pin(volume)
    mu = jnp.where((quarks.jacobian > 0) & (neutrino.jacobian > 0), mu, 0)

    shared = jet_factor(model, seen, B_LEP, b_lep.e, kjes)
    for jet, quark in ((FIRST, quarks.first), (SECOND, quarks.second)):
        shared *= jet_factor(model, seen, jet, quark.e, kjes)
    mu, shared = pin((mu, shared))
    b_had = jet_factor(model, seen, B_HAD, quarks.b.e[:, None], kjes[None])
    return mu[:, None] * b_had * shared[None], partons
