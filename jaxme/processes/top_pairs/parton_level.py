"""mu(y; m_t): everything in the top-pair integrand that the detector does not touch."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.detector.recoil import efficiency_table
from jaxme.engine.compiled import compiled
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2, alpha_s, top_width
from jaxme.physics.ttbar import PRODUCTION, Partons, either_order, products, propagator
from jaxme.physics.vectors import add, dot, scale
from jaxme.processes.interface import on_device
from jaxme.processes.model import LIGHTEST_SYSTEM, Model
from jaxme.processes.top_pairs.luminosity import luminosity, scale_of, tabulate_luminosity
from jaxme.qmc.fusion import pin

# Each propagator is multiplied by this, which centres the integrand in float32's range.
_LIFT = 1e4
_COLOURS = 3
#: Turns an integral of ``parton_weight`` over six d^3p/(2E) and the pT prior into picobarns.
TO_PICOBARN = PB_PER_INVERSE_GEV2 / (2 * math.pi) ** 14 / _LIFT**4


class Hypotheses(NamedTuple):
    """The masses and scales of one pass, with the tables that every event shares."""

    mt: Array
    kjes: Array
    luminosity: dict[str, Array]
    met_efficiency: tuple[Array, Array]


class Virtualities(NamedTuple):
    """Squared resonance masses. They are passed as drawn, since float32 could not recover them."""

    w_lep: Array
    top_lep: Array
    w_had: Array
    top_had: Array


def make_hypotheses(model: Model, mt: Array, kjes: Array) -> Hypotheses:
    """Tabulate for these one-dimensional arrays of masses and jet energy scales."""
    efficiency = efficiency_table(model.detector.met, model.config.selection.met)
    return Hypotheses(mt, kjes, tabulate_luminosity(model, mt), efficiency)


tabulate = compiled(make_hypotheses)


def prepare(model: Model, masses: Any, scales: Any, dtype: Any) -> tuple[Model, Hypotheses]:
    """The model and its tables on the device, as the kernels take them."""
    return on_device(model, tabulate, masses, scales, dtype)


def top_masses(model: Model, mt: Any, charge: Any) -> tuple[Any, Any]:
    """The masses of the leptonic and the hadronic top. A positive lepton comes from the top quark.

    m_t = mt + delta_mt / 2 and m_tbar = mt - delta_mt / 2.
    """
    if "delta_mt" not in model.values:
        return mt, mt
    half = charge * model.values["delta_mt"] / 2
    return mt + half, mt - half


def width_of(model: Model, mass: Any) -> Any:
    """The predicted width times ``top_width``."""
    return top_width(model.config.physics, mass) * model.value("top_width")


def parton_weight(
    model: Model,
    hypotheses: Hypotheses,
    mass_index: Any,
    partons: Partons,
    s: Virtualities,
    charge: Any,
) -> Array:
    """x1 f(x1) x2 f(x2) |M|^2 / shat^2, summed over subprocesses and both light-quark orders.

    Each top's propagator has its own mass and width. The production has their mean mass.
    With two leptons, the second and its neutrino stand in the places of the d and the u. They have
    one order, and not the quarks' three colours.
    """
    dilepton = model.config.selection.is_dilepton
    physics, mt = model.config.physics, pin(hypotheses.mt[mass_index])
    lepton, neutrino, b_lep, b_had, first, second = partons
    top_lep, top_had = add(lepton, b_lep, neutrino), add(first, second, b_had)
    if dilepton:
        analyser = scale(dot(b_had, second) / _COLOURS, first)
    else:
        analyser = either_order(b_had, first, second)
    p = products(top_lep, top_had, lepton, analyser)
    p = p._replace(aa=s.top_lep, bb=s.top_had)
    p = pin(p)
    shat, pair = p.aa + p.bb + 2 * p.ab, add(top_lep, top_had)
    forward, backward = pin((pair.e + pair.z, pair.e - pair.z))
    fraction = jnp.sqrt(shat / (shat + pair.x**2 + pair.y**2)) * (1 / model.config.collider.energy)
    flux = luminosity(
        model, hypotheses.luminosity, mass_index, fraction * forward, fraction * backward
    )
    if model.matrix_element_fn is None:
        strong = 4 * math.pi * alpha_s(physics, scale_of(model, mt))
        leptonic, hadronic = top_masses(model, mt, charge)
        # The small factors come first, so that no partial product overflows float32.
        total = pin(strong**2 * physics.g_weak**8) * dot(b_lep, neutrino)
        for w, top, mass in ((s.w_had, s.top_had, hadronic), (s.w_lep, s.top_lep, leptonic)):
            total *= _LIFT * propagator(w, physics.w_mass, physics.w_width)
            total *= _LIFT * propagator(top, mass, pin(width_of(model, mass)))
        total = pin(total)
        total *= sum(pin(flux[name]) * pin(PRODUCTION[name](p, mt)) for name in physics.processes)
    else:
        orders = [partons] if dilepton else [partons, partons._replace(down=second, up=first)]
        # The partons do not say which top is which, so delta_mt is leptonic minus hadronic here.
        signed = model.at({"delta_mt": charge * model.value("delta_mt")})
        squares = [signed.call(model.matrix_element_fn, order, mt) for order in orders]
        total = sum(flux[name] * (_LIFT**4 * one[name]) for one in squares for name in flux)
        total = total / _COLOURS if dilepton else total
    # Far beyond the beams' energy the products overflow float32, so a zero flux is not enough.
    possible = (shat > LIGHTEST_SYSTEM**2) & (forward + backward < 2 * model.config.collider.energy)
    return jnp.where(possible, total / shat**2, 0)
