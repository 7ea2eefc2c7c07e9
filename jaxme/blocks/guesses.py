"""Shapes for the first proposals.

An event that fits no assignment has several peaks: on shell with a jet far in its tail, or off
shell with the jets as measured. A resonance's first proposal therefore mixes its Breit-Wigner with
a peak at the mass that the measured jets imply, and a floor.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.chains.virtualities import Pole
from jaxme.engine.proposals import normalised
from jaxme.qmc.fusion import pin


def bell(x: Array) -> Array:
    """Student's t with three degrees of freedom, unnormalised."""
    return 1 / (1 + x**2 / 3) ** 2


def resonance_guess(y: Array, pole: Pole, hint: Any) -> Array:
    """A proposal for y = asinh((s - M^2) / (M Gamma)); ``hint`` is the measured squared mass."""
    rise = pin(jnp.exp(y))
    cosh = (rise + 1 / rise) / 2
    s = jnp.maximum(pole.mass_squared + pole.mass_width * (rise - cosh), 1)
    peak = normalised(pin(bell(jnp.log(s / hint) / 0.2) * cosh / s))
    # The further the measured mass lies from the pole, the likelier it is to be the true one.
    distance = jnp.log(hint / pole.mass_squared) ** 2
    core = normalised(1 / cosh) + 0.04 * normalised(bell((y - 3) / 2.5))
    return core + 0.5 * peak * distance / (distance + 0.6**2)


def mixed(guess: Array, floor: Array) -> Array:
    """Mostly the guess, over a wider floor. That is all there is if the guess is nothing."""
    guess = pin(jnp.where(guess > 0, guess, 0))
    return 0.75 * guess / (guess.sum() + 1e-30) + 0.25 * normalised(floor)


def pull_guess(x: Array) -> Array:
    """For a lepton's error in units of its resolution."""
    return jnp.exp(-0.5 * x**2) + 0.06 * bell(x / 1.5)
