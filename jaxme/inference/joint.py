"""Likelihoods of separate events, added. They have the same parameters and priors."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxme.engine.compiled import compiled
from jaxme.inference.constraints import Bounds
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.local import around
from jaxme.inference.projection import project
from jaxme.inference.space import interpolate, make_space


class Joint(NamedTuple):
    """Vectors are x = (m_t, k, parameters). Lists run over the likelihoods."""

    mean: np.ndarray
    #: G, where the mean moves by G times the move of one likelihood's own fit
    gains: list[np.ndarray]
    #: The priors' part in the covariance of each one's own fit, and then in that of the mean
    from_priors: list[np.ndarray]


def profiled_out(likelihood: Likelihood, names: Collection[str]) -> Likelihood:
    """Without these parameters, which follow the others as they do at the peak.

    With H minus the second derivatives, of any priors too, they move by -H_nn^-1 H_no dx.
    """
    space, bounds, start = likelihood._space, likelihood._bounds, likelihood._start
    gone = np.isin(space.names, list(names))
    if not gone.any():
        return likelihood
    curvature = around(space, likelihood._values[None], start[None]).information[0]
    curvature = curvature + np.diag(bounds.width**-2.0)
    follow = -np.linalg.solve(curvature[np.ix_(gone, gone)], curvature[np.ix_(gone, ~gone)])

    parameters = [each for each in space.parameters if each.name not in names]
    smaller = make_space(space.mass.knots, space.scale.knots, parameters)
    points = np.tile(start, (len(smaller.nodes()), 1))
    points[:, ~gone] = smaller.nodes()
    points[:, gone] += (smaller.nodes() - start[~gone]) @ follow.T
    values = interpolate(space, likelihood._values, points)
    values += sum(bounds.log_prior(i, points[:, i]) for i in np.flatnonzero(gone).tolist())
    free = tuple(name for name in likelihood.names if name not in names)
    return Likelihood(smaller, values, Bounds._make(b[~gone] for b in bounds), start[~gone], free)


def add_likelihoods(parts: Sequence[Likelihood]) -> Joint:
    """ln L = the sum of theirs, with the priors once. The first sets the ranges and what is free.

    With H minus a likelihood's second derivatives, P the priors' and C = (sum of H + P)^-1, its own
    fit moves by (H + P)^-1 s when its slopes change by s, and the mean by C s. One that holds a
    parameter feels it only through the others F, so that s = H[:, F] H[F, F]^-1 s[F].
    """
    space, bounds = parts[0]._space, parts[0]._bounds
    values = np.array([interpolate(each._space, each._values, space.nodes()) for each in parts])
    with jax.enable_x64(True):
        mean = np.asarray(compiled(project)(space, values.sum(axis=0), bounds).mean)
    information = around(space, values, np.tile(mean, (len(parts), 1))).information
    priors = np.diag(bounds.width**-2.0)
    covariance = np.linalg.inv(information.sum(axis=0) + priors)
    gains, from_priors = [], []
    for part, own in zip(parts, information, strict=True):
        pick = np.eye(len(mean))[np.isin(space.names, part.names)]
        stiffness = pick @ (own + priors) @ pick.T
        completed = own @ pick.T @ np.linalg.pinv(pick @ own @ pick.T, hermitian=True)
        gains.append(covariance @ completed @ stiffness @ pick)
        own_covariance = pick.T @ np.linalg.inv(stiffness) @ pick
        from_priors.append(own_covariance @ priors @ own_covariance)
    return Joint(mean, gains, [*from_priors, covariance @ priors @ covariance])
