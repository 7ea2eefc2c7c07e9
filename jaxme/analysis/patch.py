"""The patch: 4 x 4 hypotheses around the fit of the nominal sample, where shifts are measured.

Between its nodes ln P is a cubic in m_t and in k. Further parameters keep all their nodes.
"""

from typing import NamedTuple

import numpy as np

from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import Bounds, Constraints
from jaxme.inference.probes import log_probabilities_at
from jaxme.inference.space import Space, make_space
from jaxme.inference.target import ChannelMaps, calibrated_maps, plain_maps
from jaxme.processes.weights import Header, Weights, keeping
from jaxme.run.hypothesis import on_other_grid
from jaxme.run.workers import Job
from jaxme.settings import Config
from jaxme.settings.integration import Grid
from jaxme.settings.parameters import JET_MASS_SCALE

#: In units of the steps
_NODES = np.array([-1.5, -0.5, 0.5, 1.5])
#: In GeV and in k. An event's likelihood is several times wider.
_STEPS = np.array([3.0, 0.03])
#: The centre is rounded to these, so that a small edit does not move the patch.
_ROUNDING = np.array([1.0, 0.01])


class Patch(NamedTuple):
    """With the fit that is made on it. Vectors are (m_t, k, parameters)."""

    space: Space
    centre: np.ndarray
    bounds: Bounds
    maps: ChannelMaps

    def calibrated(self, calibration: Calibration) -> "Patch":
        """The same, but fits give the true values."""
        return self._replace(maps=calibrated_maps(calibration, self.space))

    def inside(self, x: np.ndarray) -> np.ndarray:
        """The nearest point that is clear of the outermost nodes."""
        low, high = self.space.ranges.T
        return np.clip(x, low + 1e-6 * (high - low), high - 1e-6 * (high - low))

    def reaches(self, x: np.ndarray) -> bool:
        """Whether ln L can be trusted at ``x``: up to half a step beyond the nodes."""
        return bool((np.abs(x - self.inside(x)) <= np.ptp(self.space.ranges, axis=1) / 6).all())


def patch_near(
    mt: float, kjes: float, config: Config, constraints: Constraints, unit: float = 1.0
) -> Patch:
    """The nearest one that lies inside the grid. A weight of ``unit`` counts as one event."""
    grid = config.grid
    low, high = np.array([[grid.mt_values[i], grid.kjes_values[i]] for i in (0, -1)])
    steps = np.minimum(_STEPS, (high - low) / 3)
    centre = np.round(np.array([mt, kjes]) / _ROUNDING) * _ROUNDING
    if "kjes" in constraints.fixed:
        steps[1] = min(steps[1], (kjes - low[1]) / 1.5, (high[1] - kjes) / 1.5)
    centre = np.clip(centre, low + 1.5 * steps, high - 1.5 * steps)
    masses, scales = centre[:, None] + steps[:, None] * _NODES
    space = make_space(masses, scales, constraints.parameters)
    bounds = constraints.bounds(space.names, space.ranges)
    return Patch(
        space,
        np.append(centre, [each.nominal for each in space.parameters]),
        bounds._replace(width=bounds.width / np.sqrt(unit)),
        plain_maps(len(config.selection.all_channels), space),
    )


def job_on(patch: Patch, job: Job, header: Header) -> tuple[Job, Header]:
    """A prepared job for the patch alone, with sigma_obs from the whole grid's."""
    axes = patch.space.mass.knots, patch.space.scale.knots
    grid = Grid(*((float(x[0]), float(x[-1]), round(float(x[1] - x[0]), 12)) for x in axes))
    return on_other_grid(job, header, grid)


def log_probabilities(patch: Patch, weights: Weights, mass_factor: float = 1.0) -> np.ndarray:
    """ln P as (processes, events, nodes). It is NaN for an event that no fit would use.

    With a ``mass_factor`` it is that of events whose jets are so much heavier, up to a constant.
    """
    nodes = patch.space.nodes()
    if mass_factor != 1:
        nodes[:, patch.space.names.index(JET_MASS_SCALE)] /= mass_factor
    weights = keeping(weights, patch.space.names)
    space = make_space(weights.mt, weights.kjes, weights.parameters)
    usable, found = log_probabilities_at(weights, space, nodes)
    logs = np.full((len(found), len(weights), found.shape[2]), np.nan)
    logs[:, usable] = found
    return logs
