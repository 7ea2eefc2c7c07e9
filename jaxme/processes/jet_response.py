"""How an event's density changes with each jet's energy, from the points that gave the density.

A jet's energy enters its own transfer function and the recoil, but not mu(y). So the partons and
mu are computed once, and compared with the event as it would be with one jet a little harder or
softer. With x_j the logarithm of the factor on jet j, that gives the slope and the curvature

    g_j = d ln P / dx_j,    c_j = d^2 ln P / dx_j^2,

at every hypothesis. The missing momentum follows the jet, and the selection is not applied again.
"""

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.raw import with_jets_times
from jaxme.settings import Config

#: The step in x. A smaller one suits a change of scale, and a larger one a smearing.
STEP = 0.05
#: Softer jets than these are in no assignment, and their small part in the recoil is left out.
_MOST_JETS = 6


def is_possible(config: Config) -> bool:
    """Without a pair pT, the jets beyond the fourth move the neutrino, and with it mu."""
    rigid = config.selection.max_jets > 4 and not config.detector.pair_pt.enabled
    return config.integration.method == "fast" and not rigid


def probes(events: Events, config: Config) -> list[Events]:
    """The events, and then for each jet that the selection allows, with it up and with it down."""
    places = np.arange(events.jet_pt.shape[1])
    versions = [events]
    for jet in range(min(config.selection.max_jets, _MOST_JETS)):
        for step in (STEP, -STEP):
            versions.append(with_jets_times(events, np.where(places == jet, np.exp(step), 1.0)))
    return versions


def derivatives(log_ratios: np.ndarray) -> np.ndarray:
    """From ln (P of each probe / P) to (events, jets, g or c, masses, scales)."""
    up, down = log_ratios[:, 0::2], log_ratios[:, 1::2]
    return np.stack([(up - down) / (2 * STEP), (up + down) / STEP**2], axis=2).astype(np.float32)


def log_change(response: np.ndarray, shifted: np.ndarray, smeared: np.ndarray) -> np.ndarray:
    """The change of ln P for x = shifted + smeared, each (events, jets), as (events, masses, k):

        sum over jets of g x + c smeared^2 / 2.

    The terms with two different jets are not known. They average to zero if the jets are smeared
    independently. If they shift together, those terms offset the c, which is therefore left out.
    """
    jets = min(shifted.shape[1], response.shape[1])
    shifted, smeared = shifted[:, :jets], smeared[:, :jets]
    slope, curvature = response[:, :jets, 0], response[:, :jets, 1]
    first = np.einsum("ej,ejmk->emk", shifted + smeared, slope)
    return first + np.einsum("ej,ejmk->emk", smeared**2 / 2, curvature)
