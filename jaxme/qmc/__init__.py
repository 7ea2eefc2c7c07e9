"""Quasi-Monte Carlo integration of JAX functions. It knows no physics, and is useful alone."""

from jaxme.qmc.estimates import Integral
from jaxme.qmc.integrator import convergence, integrate
from jaxme.qmc.inverse_cdfs import Cauchy, Normal, Uniform
from jaxme.qmc.sequences import SEQUENCES, sample

__all__ = [
    "SEQUENCES",
    "Cauchy",
    "Integral",
    "Normal",
    "Uniform",
    "convergence",
    "integrate",
    "sample",
]
