"""How an event's density changes with each jet's energy, from the points that gave the density.

A jet's energy enters its own transfer function and the recoil, but not mu(y). So the partons and
mu are computed once, and compared with the event as it would be with one jet a little harder or
softer. With x_j the logarithm of the factor on jet j, that gives the slope and the curvature

    g_j = d ln P / dx_j,    c_j = d^2 ln P / dx_j^2,

at every hypothesis. The missing momentum follows the jet, and the selection is not applied again.
In W + jets the W also recoils against any jet beyond the fourth, which is left out.

A smearing moves the jets too far for these alone. So the event is also compared with all its jets
smeared at once, by the steps +u and -u that make the resolution 10% wider. What g and c miss there
is the remainder R, with a part that is odd in u and one that is even.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxme.detector import widening
from jaxme.detector.events import Events
from jaxme.detector.raw import with_jets_times
from jaxme.processes.own_process import OwnProcess
from jaxme.processes.theory import BoundTheory
from jaxme.settings import Config
from jaxme.settings.parameters import SHOWER_PARAMETERS, Parameter, in_valley, inner_values

#: The step in x of a single jet. At 0.05 the b jets' slopes would come out 1.6% short.
STEP = 0.02
#: By this fraction the steps u widen the resolution.
WIDENING = 0.1
#: Softer jets than these are in no assignment, and their small part in the recoil is left out.
_MOST_JETS = 6


class Exponents(NamedTuple):
    """x = shifted + smeared, as (events, jets). Each jet's ``smeared`` is random."""

    shifted: np.ndarray
    smeared: np.ndarray


class Response(NamedTuple):
    """Of one process."""

    by_jet: np.ndarray  # (events, jets, g or c, masses, scales)
    remainder: np.ndarray  # (events, odd or even, masses, scales)


def is_possible(theory: BoundTheory) -> bool:
    """Without a pair pT, extra jets move the neutrino, and with it mu. Of the parameters only the
    showers' are followed, and a user's own process has no response.
    """
    config, cuts = theory.config, theory.config.selection
    rigid = cuts.max_jets > cuts.least_jets and not config.detector.pair_pt.enabled
    own = any(isinstance(each, OwnProcess) for each in theory.processes)
    further = any(each.name not in SHOWER_PARAMETERS for each in theory.parameters)
    return config.integration.method == "fast" and not (rigid or own or further)


def probe_rows(parameters: Sequence[Parameter]) -> list[dict[str, float]]:
    """The nominal point, and each parameter below and above it."""
    rows = [{each.name: value} for each in parameters for value in inner_values(each)]
    return [{}, *(in_valley(parameters, row) for row in rows)]


def changes_of(parameters: Sequence[Parameter], log_ratios: np.ndarray) -> np.ndarray:
    """ln (P of each further probe / P), and then its slope in each ``sheared`` variable.

    ``log_ratios`` are (events, probes x ``probe_rows``, masses, scales). The result has the slopes
    after the values on the axis of the masses, and so has all that is made from it.
    """
    events, _, *shape = log_ratios.shape
    by_row = log_ratios.reshape(events, -1, len(probe_rows(parameters)), *shape)
    nominal, *moved = np.moveaxis(by_row[:, 1:] - by_row[:, :1], 2, 0)
    slopes = [
        (above - below) / np.ptp(each.to_unit(np.array(inner_values(each))))
        for each, below, above in zip(parameters, moved[::2], moved[1::2], strict=True)
    ]
    return np.concatenate([nominal, *slopes], axis=2)


def smearing(events: Events, config: Config, sign: int = 1) -> Exponents:
    """The steps u. A tag stands in for the true flavour, so they follow from what is measured."""
    sigma = widening.jet_resolution(events.jet_pt, events.jet_eta, events.jet_btag, config)
    variance = np.where(np.isfinite(events.jet_pt), widening.added_variance(sigma, WIDENING), 0)
    z = widening.gaussians(events.jet_eta, events.jet_phi, config)
    return Exponents(-variance / 2, sign * np.sqrt(variance) * z)


def probes(events: Events, config: Config) -> list[Events]:
    """The events; each jet that the selection allows, up and down; and then +u and -u."""
    places = np.arange(events.jet_pt.shape[1])
    steps = [
        np.where(places == jet, step, 0.0)
        for jet in range(min(config.selection.max_jets, _MOST_JETS))
        for step in (STEP, -STEP)
    ]
    steps += [np.add(*smearing(events, config, sign)) for sign in (1, -1)]
    return [events, *(with_jets_times(events, np.exp(x)) for x in steps)]


def response_of(events: Events, config: Config, log_ratios: np.ndarray) -> Response:
    """From ln (P of each further probe / P), as (events, probes, masses, scales)."""
    up, down = log_ratios[:, 0:-2:2], log_ratios[:, 1:-2:2]
    by_jet = np.stack([(up - down) / (2 * STEP), (up + down) / STEP**2], axis=2)
    plus = log_ratios[:, -2] - _jet_by_jet(by_jet, smearing(events, config, 1))
    minus = log_ratios[:, -1] - _jet_by_jet(by_jet, smearing(events, config, -1))
    remainder = np.stack([plus - minus, plus + minus], axis=1) / 2
    return Response(by_jet.astype(np.float32), remainder.astype(np.float32))


def _jet_by_jet(by_jet: np.ndarray, x: Exponents) -> np.ndarray:
    return np.add(*_two_orders(by_jet, x))


def _two_orders(by_jet: np.ndarray, x: Exponents) -> np.ndarray:
    """The terms in g, and those in c."""
    count = min(x.shifted.shape[1], by_jet.shape[1])
    # A jet that is absent has no response.
    present = by_jet[:, :count].any(axis=(2, 3, 4))
    shifts = np.where(present, x.shifted[:, :count], 0)
    others = np.maximum(present.sum(axis=1, keepdims=True) - 1, 1)
    mean_of_others = (shifts.sum(axis=1, keepdims=True) - shifts) / others
    first = shifts + x.smeared[:, :count]
    second = x.smeared[:, :count] ** 2 + shifts * (shifts - mean_of_others)
    total = np.zeros((2, *by_jet[:, 0, 0].shape))
    for jet in range(count):
        total[0] += by_jet[:, jet, 0] * first[:, jet, None, None]
        total[1] += by_jet[:, jet, 1] * second[:, jet, None, None] / 2
    return total


def log_change(response: Response, x: Exponents, u: Exponents) -> np.ndarray:
    """The change of ln P, as (terms in g, c, R_odd and R_even, events, masses, scales):

        sum over jets of (g x + c (smeared^2 + shifted (shifted - a)) / 2) + t^3 R_odd + t^4 R_even,

    where t is the length of ``smeared`` over that of u, and negative if the two are opposed. Terms
    of second order in two different jets average to zero in a smearing, so R begins at these
    powers. In a common shift such terms offset the c. So a is the other jets' mean shift, which
    leaves all of c to a jet that moves alone, and none if all move together.
    """
    t = np.linalg.norm(x.smeared, axis=1) / np.linalg.norm(u.smeared, axis=1)
    t = (t * np.sign((x.smeared * u.smeared).sum(axis=1)))[:, None, None]
    odd, even = response.remainder[:, 0], response.remainder[:, 1]
    return np.array([*_two_orders(response.by_jet, x), t**3 * odd, t**4 * even])


def columns_of(process: str, response: Response) -> dict[str, np.ndarray]:
    """As further columns of weights."""
    return {f"{process}_jet_response_{name}": array for name, array in response._asdict().items()}


def stored(process: str, columns: Mapping[str, np.ndarray]) -> Response:
    """The inverse of ``columns_of``."""
    return Response._make(columns[f"{process}_jet_response_{name}"] for name in Response._fields)
