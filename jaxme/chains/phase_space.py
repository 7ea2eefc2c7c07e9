"""A collision and its two-body decays, as a map from the unit cube."""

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

#: The a of ``_several``: for a quark from no resonance, in GeV, and for a resonance over its mass
_QUARK_PT, _PT_PER_MASS = 35.0, 0.4
#: About the median mass of two b quarks from no resonance, in GeV
_PAIR_MASS = 60.0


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
    parent: FourVector, s: Array, first: Any, second: Any, u: Any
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
    """The uniform numbers for what the collision gives, and for the two angles of each decay."""
    return 3 * len(chain.children()) - 2 + 2 * len(chain.resonances)


def volume_unit(chain: Chain) -> float:
    """That of ``draw_decay``, which keeps it within float32 beyond six legs."""
    return 1e5 ** max(len(chain.legs()) - 6, 0)


def _pair(
    energy: float, squares: list[Any], q: Plane, u: list[Array]
) -> tuple[list[FourVector], Array]:
    """Two heavy particles, isotropic in their rest frame: (1/2) dshat dy x pi p / M."""
    threshold = sum(jnp.sqrt(abs(each)) for each in squares) ** 2
    reach = jnp.log(energy**2 / threshold)
    rise, rise_slope = apply_map(_maps()["energy"], u[0])
    shat, span = threshold * jnp.exp(rise * reach), reach * (1 - rise) / 2
    fraction, fraction_slope = apply_map(_maps()["rapidity"], u[1])
    transverse_mass, y = jnp.sqrt(shat + q[0] ** 2 + q[1] ** 2), fraction * span
    total = FourVector(transverse_mass * jnp.cosh(y), *q, transverse_mass * jnp.sinh(y))
    one, other, share = two_body(total, shat, squares[0], squares[1], u[2:4])
    return [one, other], shat * reach * rise_slope * span * fraction_slope / 2 * share


def _several(
    energy: float, poles: list[Any], squares: list[Any], q: Plane, u: list[Array]
) -> tuple[list[FourVector], Array]:
    """Any particles with these squared masses, each by d^3p / (2E) = d^2pT dy / 2.

    About its even share of ``q``, a pT has the density a / (2 pi (pT^2 + a^2)^1.5). The first
    particle takes what is left. A rapidity is logistic about the mean of the earlier ones.
    """
    plane: list[Plane] = []
    volume: Any = 1.0
    x, y = q[0] / len(poles), q[1] / len(poles)
    for number, pole in enumerate(poles[1:]):
        u_pt, u_phi = u[len(poles) + 2 * number :][:2]
        usual = jnp.sqrt(jnp.maximum(_PT_PER_MASS * pole, _QUARK_PT) ** 2 + x**2 + y**2)
        pt, phi = usual * jnp.sqrt(u_pt * (2 - u_pt)) / (1 - u_pt), 2 * math.pi * u_phi
        plane.append((x + pt * jnp.cos(phi), y + pt * jnp.sin(phi)))
        volume *= 2 * math.pi * usual**2 / (1 - u_pt) ** 3
    plane.insert(0, (q[0] - sum(p[0] for p in plane), q[1] - sum(p[1] for p in plane)))

    reach = jnp.log(energy / (sum(poles) + _QUARK_PT * len(poles)) + 2)
    momenta = []
    rapidities: list[Array] = []
    for pole, square, (x, y), u_y in zip(poles, squares, plane, u, strict=False):
        spread = 0.23 * reach + 0.3 * (pole == 0)  # A massless one is often forward.
        centre = sum(rapidities) / len(rapidities) if rapidities else 0
        rapidities.append(jnp.clip(centre + spread * jnp.log(u_y / (1 - u_y)), -12, 12))
        transverse_mass, rise = jnp.sqrt(square + x**2 + y**2), jnp.exp(rapidities[-1])
        plus, minus = transverse_mass * rise / 2, transverse_mass / rise / 2
        momenta.append(FourVector(plus + minus, x, y, plus - minus))
        volume *= spread / (2 * u_y * (1 - u_y))
    return momenta, jnp.where(sum(p.e for p in momenta) < energy, volume, 0)


def _b_pairs(chain: Chain) -> list[list[str]]:
    """Those from no resonance. Most are a gluon's, and so are drawn as if they had one."""
    pairs = [[chain.quarks[i], chain.quarks[j]] for i, j in chain.twins if chain.is_b[i]]
    return [pair for pair in pairs if pair[0] in chain.children()]


def _pair_mass(u: Array) -> tuple[Array, Array]:
    """s = m^2 (u / (1 - u))^1.2, and ds/du."""
    square = _PAIR_MASS**2 * (u / (1 - u)) ** 1.2
    return square, 1.2 * square / (u * (1 - u))


def draw_decay(
    model: Given, chain: Chain, mt: Any, charge: Any, q: Plane, u_angles: Array, u_masses: Array
) -> tuple[Decay, Array]:
    """A point whose pT is ``q``, and the product of its legs' d^3p / (2E) per d^2q du.

    That is the same for what the collision gives, times (pi p / M) ds for each resonance. Each of
    those takes one of ``u_masses``. One that is held on its pole has no ds. See ``volume_unit``.
    """
    energy, first = model.config.collider.energy, chain.children()
    shapes = {path: shape_of(model, chain, path, mt, charge) for path in chain.resonances}
    drawn = {
        path: (mass**2 + 0 * u, 1) if chain.resonances[path].is_held else _resonance(mass, width, u)
        for (path, (mass, width)), u in zip(shapes.items(), u_masses, strict=True)
    }

    def least_mass(path: str, squares: dict[str, Array]) -> Any:
        return sum(jnp.sqrt(abs(squares[each])) for each in chain.children(path) if each in squares)

    s = {path: square for path, (square, _) in drawn.items()}
    allowed = least_mass("", s) < energy
    for path, square in s.items():
        allowed &= square > jnp.maximum(least_mass(path, s) ** 2, 1)
    s = {path: jnp.where(allowed, s[path], mass**2) for path, (mass, _) in shapes.items()}

    numbers, into = iter(u_angles), {path: chain.children(path) for path in s}
    squares, slopes = dict(s), [slope for _, slope in drawn.values()]
    for pair in _b_pairs(chain):
        name = " and ".join(pair)
        first = [path for path in first if path not in pair] + [name]
        squares[name], slope = _pair_mass(next(numbers))
        into[name], slopes = pair, [*slopes, slope]

    own = [next(numbers) for _ in range(3 * len(first) - 2)]
    if chain.is_top_pair:
        made, volume = _pair(energy, [s[path] for path in first], q, own)
    else:
        first = sorted(first, key=lambda path: -len(chain.legs(under=path)))
        poles = [shapes[path][0] if path in s else 0.0 for path in first]
        made, volume = _several(energy, poles, [squares.get(path, 0) for path in first], q, own)
        volume *= 1 / volume_unit(chain)
    momenta = dict(zip(first, made, strict=True))

    for parent in sorted(into, key=lambda path: path.count(".")):
        one, other = sorted(into[parent], key=lambda path: path not in s)
        given = squares[parent], s.get(one, 0), s.get(other, 0), [next(numbers), next(numbers)]
        momenta[one], momenta[other], share = two_body(momenta.pop(parent), *given)
        volume *= share
    volume *= math.prod(slopes)
    return Decay(momenta, s), jnp.where(allowed, volume, 0)
