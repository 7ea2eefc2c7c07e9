"""The strong coupling and the top width at leading order."""

import math
from typing import Any

import jax.numpy as jnp

from jaxme.settings.physics import Physics

Z_MASS = 91.188
Z_WIDTH = 2.495
PB_PER_INVERSE_GEV2 = 0.3893794e9
#: In GeV^4. Each resonance's propagator is multiplied by this, to stay within float32's range.
LIFT = 1e4


def scale_of(physics: Physics, mt: Any) -> Any:
    """The factorisation and renormalisation scale."""
    return mt if isinstance(physics.scale, str) else jnp.full_like(mt, physics.scale)


def alpha_s(physics: Physics, scale: Any) -> Any:
    """The fixed coupling, or the one that runs at one loop with five flavours."""
    if not isinstance(physics.alpha_s, str):
        return physics.alpha_s
    slope = physics.alpha_s_mz * 23 / (6 * math.pi)
    # A plain number stays on the host, so that no device is asked for float64.
    log_fn = math.log if isinstance(scale, int | float) else jnp.log
    return physics.alpha_s_mz / (1 + slope * log_fn(scale / Z_MASS))


def top_width(physics: Physics, mt: Any) -> Any:
    """Gamma(t -> b W) for a massless b and a narrow W."""
    r = (physics.w_mass / mt) ** 2
    return physics.g_weak**2 * mt * (1 - r) ** 2 * (1 + 2 * r) / (64 * math.pi * r)
