"""Events to the columns of their reconstruction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.integrate import integrate
from jaxme.processes.interface import Request, make_problem
from jaxme.processes.theory import Theory
from jaxme.processes.weigh import integrals, update_status
from jaxme.processes.weights import Arrays


class Assumption(NamedTuple):
    """What a reconstruction takes as given, besides the one point of its theory's grid."""

    signal_fraction: float
    signal_sigma: np.ndarray  # by channel
    background_sigma: np.ndarray | None


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def reconstruct(theory: Theory, events: Events, given: Assumption) -> Arrays:
    """One batch, for a theory whose grid is one point. No row depends on the others.

    signal_probability = f P_sig / (f P_sig + (1 - f) P_bkg). All else assumes a top pair.
    """
    signal = theory.processes[0]
    slots = signal.assignments(theory.model, events)
    problem = make_problem(signal, theory.model, Request(theory.programs[0]))
    found = integrate(replace(problem, moments=signal._moments), slots, len(events))
    assert found.moments is not None
    named, posterior = signal._reconstructed(theory.model, slots, found.moments, len(events))

    log_signal = found.log_density[:, 0, 0] - np.log(given.signal_sigma)[events.channel]
    status, odds_against = found.status, np.zeros(len(events))
    if given.background_sigma is not None:
        rival = integrals(theory, theory.processes[1], events)
        update_status(status, "background", rival)
        log_rival = rival.log_density[:, 0, 0] - np.log(given.background_sigma)[events.channel]
        prior = np.float64(1 - given.signal_fraction) / given.signal_fraction
        odds_against = prior * np.exp(log_rival - log_signal)
    return {
        "event": events.event,
        **named,
        "signal_probability": 1 / (1 + odds_against),
        "log_probability": log_signal,
        **posterior,
        "status": status.astype(str),
    }
