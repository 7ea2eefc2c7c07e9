"""Learning a detector from simulated events, and judging it on others."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxme.api.events import log_warnings
from jaxme.api.models import ConfigSource, Theory, joined
from jaxme.checks import require_number
from jaxme.detector.events import Events
from jaxme.detector.repeats import origins
from jaxme.detector.responses import response_of
from jaxme.detector.training import of_topology
from jaxme.detector.widening import uniform
from jaxme.inference import merit
from jaxme.inference.effective import effective_size
from jaxme.io import events as readers
from jaxme.io.config import load_config
from jaxme.io.events.sources import EventSource
from jaxme.processes.production import require_pair_jets
from jaxme.reactions.presets import shipped_processes
from jaxme.run.devices import on_device, with_float64
from jaxme.run.weights import Workers, weights_in_memory
from jaxme.run.workers import Job
from jaxme.settings import Config
from jaxme.settings.parameters import SHOWER_PARAMETERS

HELD_OUT = 0.2
#: Each event that is held out is integrated twice, and so many show a bias of 2 GeV.
_MOST_HELD_OUT = 2000
_LEAST_PLOTTED = 500


class Learned(NamedTuple):
    config: Config
    events: Events  # those that it was learned from
    held_out: Events
    verdict: merit.Verdict | None
    warnings: list[str]


def _fitted(theory: Theory, events: Events, config: Config) -> tuple[Config, list[str]]:
    # Nothing else waits for optax to be imported.
    from jaxme.detector.fit import fit_detector
    from jaxme.detector.showers.fit import knows_sources
    from jaxme.processes.learning.correction import fit_correction
    from jaxme.processes.learning.fsr import fit_fsr
    from jaxme.processes.learning.rates import fit_rates

    reaction, showers = shipped_processes(config)[0].reaction, config.detector.showers
    with on_device(with_float64(None)):
        fitted, warnings = fit_detector(events, config)
        if response_of(config).whole_event and knows_sources(events, config):
            fitted = fit_rates(events, reaction, theory.bind(fitted).model)
            if reaction.corrected and showers.corrected:
                model = theory.bind(fitted).model
                fitted = fit_correction(events, reaction, model, showers.correction)
        if response_of(config).whole_event:
            fitted, more = fit_fsr(events, reaction, theory.bind(fitted).model)
            warnings += more
    return fitted, warnings


def learn_detector(
    events: Events,
    config: Config,
    theory: Theory,
    workers: Workers,
    device: str | None = None,
    held_out: float = HELD_OUT,
) -> Learned:
    """``fit_detector`` for selected events."""
    require_pair_jets(config, "learning a detector from top pairs", "Set that afterwards")
    events, warnings = of_topology(events, config)
    share = min(require_number("held_out", held_out, 0, 0.5), _MOST_HELD_OUT / len(events))
    is_held = uniform(origins(events)) < share
    if is_held.sum() < merit.LEAST_HELD_OUT:
        is_held = np.zeros(len(events), bool)
    held, events = events[is_held], events[~is_held]
    logging.getLogger("jaxme").info("learning the detector from %d events", len(events))
    fitted, more = workers.call(_fitted, theory, events, config)
    warnings += [*more, *merit.size_warnings(effective_size(events.weight))]
    if not len(held):
        warnings += [merit.NOT_JUDGED] * (share > 0)
        return Learned(fitted, events, held, None, warnings)

    logging.getLogger("jaxme").info("judging it on %d events that were held out", len(held))
    weights = []
    for each in (config, fitted):
        bound = theory.bind(merit.for_judging(each)).without(SHOWER_PARAMETERS)
        judged = merit.without_scores(held)
        weights.append(weights_in_memory(Job(bound, device=device), judged, {}, workers))
    with on_device(with_float64(workers.own_device(device))):
        verdict = merit.judge(*weights)
    kept = config if verdict.is_worse else fitted
    return Learned(kept, events, held, verdict, [*warnings, *verdict.warnings()])


def plot_learned(learned: Learned, start: Config, theory: Theory, path: Path) -> None:
    """Against the events that were held out, if they are enough to show a shape."""
    from jaxme.report.detector import plot_detector  # Nothing else waits for matplotlib.
    from jaxme.report.learned_showers import panels

    events, what = learned.held_out, "held out"
    if len(events) < _LEAST_PLOTTED:
        events, what = learned.events, "that were learned from"
    showers = None
    if response_of(start).whole_event:
        configs = {"configured": start, "learned": learned.config}
        showers = panels(events, {name: theory.bind(each) for name, each in configs.items()})
    plot_detector(events, learned.config, path, f"{len(events)} simulated events {what}", showers)


def fit_detector(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    theory: Theory | None = None,
    held_out: float = HELD_OUT,
) -> Config:
    """The configuration with its detector learned from simulation, by maximum likelihood.

    The verdict on the events that are held out is logged. If they find the learned detector worse
    than the configured one, that one is returned, with a warning.

    Args:
        source: Events as for ``read_events``, with the truth columns or a generator's record.
        config: Supplies the selection, the |eta| regions and the switches, which are all kept.
            Its networks are where the learning starts.
        theory: A showered detector is learned against the top pairs of its functions.
        held_out: The share of the events that only judge, up to 2,000 of them. 0 judges nothing.

    >>> jaxme.fit_detector(jaxme.generate(3000), held_out=0)
    <Config: ppbar at 1960 GeV, qq, with background>
    """
    config = load_config(config)
    events, flow = readers.read_events(source, config)
    learned = learn_detector(events, config, joined(theory), Workers(), held_out=held_out)
    if learned.verdict:
        logging.getLogger("jaxme").info("%s", learned.verdict)
    log_warnings([*flow.warnings, *learned.warnings])
    return learned.config
