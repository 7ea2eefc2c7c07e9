"""Each learned part of ``detector.showers``: simulated events against the model's own."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.events import B_HAD, LIGHT, NO_ROLE, Events
from jaxme.detector.observables import jet_count, tag_count
from jaxme.detector.showers import fsr, masses
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.training import balance_of, effective_energies, mass_of, read_truth
from jaxme.processes.learning.fsr import share_changes
from jaxme.processes.learning.labels import true_readings
from jaxme.processes.learning.rates import model_events
from jaxme.processes.theory import BoundTheory
from jaxme.reactions.presets import shipped_processes
from jaxme.settings.parameters import FSR

_BINS = 18


class Entries(NamedTuple):
    values: np.ndarray
    event: np.ndarray  # the row of each value's event
    edges: np.ndarray


def _entries(
    values: np.ndarray, chosen: Any, low: float, high: float, bins: int = _BINS
) -> Entries:
    chosen = np.isfinite(values) & chosen
    return Entries(values[chosen], chosen.nonzero()[0], np.linspace(low, high, bins + 1))


def _counted(values: np.ndarray, first: int, last: int) -> Entries:
    return _entries(values.astype(float), True, first - 0.5, last + 0.5, last - first + 1)


@np.errstate(invalid="ignore", divide="ignore")
def _parts(events: Events, theory: BoundTheory, is_model: bool) -> Iterator[tuple[str, Entries]]:
    """By their labels. The model's own true energies need no correction."""
    config, cuts = theory.config, theory.config.selection
    showers, truth = config.detector.showers, read_truth(events, config)
    assert events.jet_parton_energy is not None and events.pair_pt is not None
    true = events.jet_parton_energy if is_model else effective_energies(events, config, truth)[0]
    ratio = events.jet_pt * np.cosh(events.jet_eta) / true
    flavours = {"b": truth.source > LIGHT}
    if cuts.light_quarks:
        flavours["light"] = truth.source == LIGHT
    for name, jets in flavours.items():
        yield f"matched {name} jets: E / true E", _entries(ratio, jets & ~truth.displaced, 0.3, 1.7)
        if showers.displaced:
            chosen = jets & truth.displaced
            yield (
                f"displaced {name} jets: $p_T$ [GeV]",
                _entries(events.jet_pt, chosen, cuts.jet_pt, 150),
            )
    if showers.masses:
        log_masses = masses.log_masses(events, showers)
        for name, jets in (flavours | {"other": truth.source == NO_ROLE}).items():
            chosen = jets & masses.known_masses(events, showers)
            yield f"{name} jets: ln(m / $p_T$ + 0.03)", _entries(log_masses, chosen, -2.8, -0.7)
    near, far = (kind & truth.readable[:, None] for kind in truth.layout[:2])
    yield "near radiation: $p_T$ [GeV]", _entries(events.jet_pt, near, cuts.jet_pt, 200)
    yield "far radiation: $p_T$ [GeV]", _entries(events.jet_pt, far, cuts.jet_pt, 200)
    yield "far radiation: η", _entries(events.jet_eta, far, -cuts.jet_eta, cuts.jet_eta)
    yield "jets", _counted(jet_count(events), cuts.least_jets, cuts.max_jets)
    yield "lost quarks", _counted(truth.lost_light + truth.lost_b, 0, 2)
    yield "displaced jets", _counted(truth.displaced.sum(axis=1), 0, 2)
    yield "tagged jets", _counted(tag_count(events), 0, 3)
    yield "true pair $p_T$ [GeV]", _entries(events.pair_pt, events.pair_pt >= 0, 0, 250)
    yield "imbalance of all objects [GeV]", _entries(np.abs(balance_of(events)), True, 0, 150)
    yield "missing $p_T$ [GeV]", _entries(events.met_pt, True, cuts.met, 220)
    if cuts.light_quarks:
        w, top = flavours["light"], flavours["light"] | (truth.source == B_HAD)
        for name, jets, count, span in (("W", w, 2, (20, 146)), ("top", top, 3, (80, 260))):
            mass = mass_of(events, events.jet_pt, jets)
            yield (
                f"mass of the {name}'s jets [GeV]",
                _entries(mass, jets.sum(axis=1) == count, *span),
            )


def _corrections(events: Events, theory: BoundTheory) -> Entries:
    config = theory.config
    reading, rough = true_readings(shipped_processes(config)[0].reaction, theory.model, events)
    clean, displaced = correction(config, reading, config.detector.showers.training_mt, np)
    return _entries(np.log(np.where(rough, displaced, clean)), True, -2.5, 2.5)


def _shape(entries: Entries, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of each bin and its error. The outer bins take what lies beyond them."""
    places, own = np.digitize(entries.values, entries.edges[1:-1]), weights[entries.event]
    sums, squares = (np.bincount(places, w, len(entries.edges) - 1) for w in (own, own**2))
    return sums / (own.sum() or 1), np.sqrt(squares) / (own.sum() or 1)


def _heaviness(events: Events, theory: BoundTheory) -> Entries:
    present = np.isfinite(events.jet_pt)
    logs = np.where(present, masses.log_masses(events, theory.config.detector.showers), 0)
    return _entries(logs.sum(axis=1) / present.sum(axis=1), True, -2.0, -1.3, 7)


def _more_radiation(events: Events, theory: BoundTheory) -> Events:
    """The model's events at fsr = 1."""
    config = theory.config
    reading, _ = true_readings(shipped_processes(config)[0].reaction, theory.model, events)
    slope = fsr.slope(config, reading, config.detector.showers.training_mt, np)
    heavier = events.jet_mass * fsr.mass_scale(config, {FSR: 1.0}, np)
    return replace(events, weight=events.weight * np.exp(slope), jet_mass=heavier)


class Panel(NamedTuple):
    edges: np.ndarray
    simulation: tuple[np.ndarray, np.ndarray]  # values and errors
    models: dict[str, np.ndarray]
    y_label: str = "share"


def panels(events: Events, theories: Mapping[str, BoundTheory]) -> dict[str, Panel]:
    """The last of the named ``theories`` is the learned one."""
    learned = list(theories.values())[-1]
    showers = learned.config.detector.showers

    def parts_of(sample: Events, is_model: bool) -> dict[str, Entries]:
        found = dict(_parts(sample, learned, is_model))
        if showers.corrected and showers.correction.hidden:
            found["ln of the learned correction"] = _corrections(sample, learned)
        return found

    found = {
        label: Panel(each.edges, _shape(each, events.weight), {})
        for label, each in parts_of(events, False).items()
    }
    changes, by_fsr = share_changes(events), {}
    for name, theory in theories.items():
        own, _ = model_events(shipped_processes(theory.config)[0].reaction, theory.model)
        for label, each in parts_of(own, True).items():
            found[label].models[name] = _shape(each, own.weight)[0]
        if changes is not None and showers.masses and theory.config.detector.showers.fsr:
            both = own, _more_radiation(own, theory)
            before, after = (_shape(_heaviness(each, theory), each.weight)[0] for each in both)
            by_fsr[name] = after - before
    if changes is not None and by_fsr:
        entries = _heaviness(events, learned)
        places = np.digitize(entries.values, entries.edges[1:-1])
        moves, squares = (
            np.bincount(places, c, len(entries.edges) - 1) for c in (changes, changes**2)
        )
        seen = moves, np.sqrt(squares)
        found["mean ln(m / $p_T$ + 0.03)"] = Panel(entries.edges, seen, by_fsr, "change at fsr = 1")
    return found
