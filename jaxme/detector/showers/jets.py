"""W(x, y; k) for one quark of a showered event, as the density and the generator both use it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.chains.tree import Chain, Decay
from jaxme.detector.model import Model
from jaxme.detector.parameters import Mixture, mixture
from jaxme.detector.showers import masses, quarks
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.transfer import gaussian, jet_density, widened
from jaxme.qmc.fusion import pin

#: The |eta| whose transfer function says how soft a quark must be to fail the cut.
_TYPICAL_ETA = 0.7


class JetShape(NamedTuple):
    """What does not depend on the quark's energy."""

    row: Array  # of the matched jet's double Gaussian
    displaced: Array  # the share of displaced jets
    abs_eta: Array
    sine: Array  # pT / E


def shape_of(model: Model, is_b: bool, jet: Surroundings) -> JetShape:
    showers = model.config.detector.showers
    quark = showers.quark(is_b)
    if showers.network and quark.hidden:
        row = quarks.network_row(quark.hidden, quark.output, quarks.features(showers, jet))
        if "resolution" in model.values:
            row = widened(row, model.values["resolution"])
    else:
        row = model.jet_row(is_b, jet.abs_eta)
    share = quarks.displaced_share(showers, quark, jet)
    return pin(JetShape(row, share, jet.abs_eta, 1 / jnp.cosh(jet.abs_eta)))


def acting_energies(model: Model, chain: Chain, decay: Decay) -> list[Array]:
    """The quarks' energies as their transfer functions take them."""
    share = model.config.detector.showers.leptonic_b
    pairs = zip(decay.of(chain.quarks), chain.beside_lepton, strict=True)
    return [quark.e * share if leptonic else quark.e for quark, leptonic in pairs]


def matched_density(model: Model, is_b: bool, jet: JetShape, measured: Any, parton: Any) -> Array:
    """At k = 1. A user's transfer function takes the place of the double Gaussian."""
    if model.transfer_fn is not None:
        return model.call(model.transfer_fn, measured, parton, jet.abs_eta, is_b)
    return jet_density(jet.row, measured, parton)


def energy_densities(
    model: Model, is_b: bool, jet: JetShape, measured: Any, parton: Any, kjes: Any
) -> tuple[Array, Array]:
    """The two terms of W(measured | parton, k), for a matched jet and for a displaced one."""
    inverse = 1 / (kjes * model.flavour_scale(is_b))
    matched = matched_density(model, is_b, jet, measured * inverse, parton)
    quark = model.config.detector.showers.quark(is_b)
    row = quark.displaced_energy
    mean = quarks.displaced_mean(row, parton * jet.sine)
    log_pt = pin(jnp.log(measured * inverse * (jet.sine / masses.PIVOT_PT)))
    displaced = gaussian(log_pt, mean, row[2], jet.displaced * quark.displaced_gain / measured)
    return matched * ((1 - jet.displaced) * inverse), displaced


def mass_shape(model: Model, is_b: bool, jet: Surroundings, parton_pt: Array) -> tuple[Any, float]:
    """The centre and width of the jet's mass variable."""
    quark = model.config.detector.showers.quark(is_b)
    log_pt = jnp.log(parton_pt * (1 / masses.PIVOT_PT))
    return masses.quark_centre(quark, log_pt, jet.companion, jet.incomplete), quark.mass[-1]


def loss_terms(model: Model, is_b: Any, pt: Array, inside: Array) -> tuple[Any, Array, Array]:
    """(floor, odds, n): a quark is lost with the weight ``lost_weight``(floor, odds k^n)."""
    showers = model.config.detector.showers
    row = model.jet_row(is_b, jnp.asarray(_TYPICAL_ETA, pt.dtype))
    midpoint, power = pin(quarks.threshold_curve(row, model.config.selection.jet_pt))
    # Limited so that the odds stay within float32.
    ratio = jnp.clip(pt * (model.flavour_scale(is_b) / midpoint), 1e-2, 1e2)
    odds = jnp.where(inside, jnp.exp(jnp.minimum(power * jnp.log(ratio), 30)), 0)
    return jnp.where(is_b, showers.b.lost, showers.light.lost).astype(pt.dtype), odds, power


def pair_mixture(model: Model, radiates: Array, dtype: Any) -> Mixture:
    """The distribution of q + far radiation. The shorter mixture is padded with no weight."""
    both = mixture(model.config.detector.showers.pair_pt, dtype), model.detector.pair_pt
    size = max(len(each.widths) for each in both)

    def padded(each: Mixture) -> Mixture:
        spare = (0, size - len(each.widths))
        return Mixture(jnp.pad(each.widths, spare, "edge"), jnp.pad(each.weights, spare))

    return pin(jax.tree.map(lambda a, b: jnp.where(radiates, a, b), *map(padded, both)))
