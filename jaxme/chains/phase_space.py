"""A chain of two-body decays, as a map from the unit cube."""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Chain, Decay
from jaxme.chains.virtualities import Given, shape_of
from jaxme.physics.vectors import FourVector, Plane, boost
from jaxme.qmc.maps import apply_map, centres, make_map


@cache
def _maps() -> dict[str, np.ndarray]:
    """Proposals for asinh((s - M^2) / (M Gamma)), ln(shat / threshold) and the rapidity."""
    resonance, unit = np.linspace(-8, 11, 4001), np.linspace(0, 1, 4001)
    y, x = centres(resonance), centres(unit)
    return {
        "resonance": make_map(resonance, 1 / np.cosh(y) + 0.012 * (y > 0) * (y < 9) + 1e-4, 2048),
        "energy": make_map(unit, np.sqrt(x) * np.exp(-x / 0.1) + 3e-4, 2048),
        "rapidity": make_map(2 * unit - 1, np.exp(-0.5 * ((2 * x - 1) / 0.33) ** 2) + 0.02, 2048),
    }


def _resonance(mass: Any, width: Any, u: Array) -> tuple[Array, Array]:
    y, jacobian = apply_map(_maps()["resonance"], u)
    return mass**2 + mass * width * jnp.sinh(y), mass * width * jnp.cosh(y) * jacobian


def two_body(
    parent: FourVector, s: Array, first: Any, second: Any, u: Array
) -> tuple[FourVector, FourVector, Array]:
    """An isotropic decay to squared masses ``first`` and ``second``, and pi p / M."""
    mass = jnp.sqrt(s)
    p = jnp.sqrt(jnp.maximum((s - first - second) ** 2 - 4 * first * second, 0)) / (2 * mass)
    cosine, angle = 2 * u[0] - 1, 2 * math.pi * u[1]
    across = p * jnp.sqrt(1 - cosine**2)
    x, y, z = across * jnp.cos(angle), across * jnp.sin(angle), p * cosine
    energy = (s + first - second) / (2 * mass)
    one, other = FourVector(energy, x, y, z), FourVector(mass - energy, -x, -y, -z)
    return boost(one, parent, mass), boost(other, parent, mass), math.pi * p / mass


def angle_dimension(chain: Chain) -> int:
    """The uniform numbers for shat, the rapidity, and the two angles of each decay."""
    return 4 + 2 * len(chain.resonances)


def draw_decay(
    model: Given, chain: Chain, mt: Any, charge: Any, q: Plane, u_angles: Array, u_masses: Array
) -> tuple[Decay, Array]:
    """A point whose pT is ``q``, and the product of its legs' d^3p / (2E) per d^2q du:

        (1/2) dshat dy x product over the decays of (pi p / M) x product of ds over resonances.

    Each resonance takes one of ``u_masses``.
    """
    energy = model.config.collider.energy
    shapes = {path: shape_of(model, chain, path, mt, charge) for path in chain.resonances}
    drawn = {path: _resonance(*shapes[path], u) for path, u in zip(shapes, u_masses, strict=True)}

    def least_mass(path: str, squares: dict[str, Array]) -> Any:
        return sum(jnp.sqrt(abs(squares[each])) for each in chain.children(path) if each in squares)

    s = {path: square for path, (square, _) in drawn.items()}
    allowed = least_mass("", s) < energy
    for path, square in s.items():
        allowed &= square > jnp.maximum(least_mass(path, s) ** 2, 1)
    s = {path: jnp.where(allowed, s[path], mass**2) for path, (mass, _) in shapes.items()}

    threshold = least_mass("", s) ** 2
    reach = jnp.log(energy**2 / threshold)
    rise, rise_slope = apply_map(_maps()["energy"], u_angles[0])
    shat, span = threshold * jnp.exp(rise * reach), reach * (1 - rise) / 2
    fraction, fraction_slope = apply_map(_maps()["rapidity"], u_angles[1])
    transverse_mass, y = jnp.sqrt(shat + q[0] ** 2 + q[1] ** 2), fraction * span
    momenta = {"": FourVector(transverse_mass * jnp.cosh(y), *q, transverse_mass * jnp.sinh(y))}
    volume = shat * reach * rise_slope * span * fraction_slope / 2

    parents = ["", *sorted(s, key=lambda path: path.count("."))]
    for number, parent in enumerate(parents, 1):
        one, other = sorted(chain.children(parent), key=lambda path: path not in s)
        squares = s.get(parent, shat), s.get(one, 0), s.get(other, 0)
        u = u_angles[2 * number : 2 * number + 2]
        momenta[one], momenta[other], share = two_body(momenta.pop(parent), *squares, u)
        volume *= share
    volume *= math.prod(slope for _, slope in drawn.values())
    return Decay(momenta, s), jnp.where(allowed, volume, 0)
