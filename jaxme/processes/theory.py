"""Everything that is assumed about the events: a model, its processes and its parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from jaxme.blocks.choice import pieces_of
from jaxme.detector.model import Model
from jaxme.detector.responses import response_of
from jaxme.engine.store import in_this_precision
from jaxme.errors import InputError
from jaxme.processes import user_code
from jaxme.processes.declared import Declared, declared
from jaxme.processes.identity import AWAY, REVISION, Identity, pdf_digest, same_fingerprint
from jaxme.processes.interface import Process
from jaxme.processes.networks import with_shipped
from jaxme.processes.own_process import OwnProcess, check_measure
from jaxme.processes.production import Production
from jaxme.processes.reaction import Described, Reaction
from jaxme.processes.sampling import Sampling
from jaxme.settings import Config
from jaxme.settings.integration import Grid
from jaxme.settings.parameters import (
    FSR,
    JET_MASS_SCALE,
    SHIPPED,
    Parameter,
    has_shower_parameters,
    variations,
)

#: The user's function that replaces the built-in code which a shipped parameter acts on
_REPLACED_BY = {
    "resolution": "transfer_fn",
    "delta_mt": "matrix_element_fn",
    "top_width": "matrix_element_fn",
}
_NEEDS = {
    FSR: "the detector.showers.fsr that fit-detector learns from a column weight_fsr_up",
    JET_MASS_SCALE: "detector.showers.masses = true",
}
Item = TypeVar("Item")


@dataclass(frozen=True)
class BoundTheory:
    """A ``Theory`` with a configuration. The processes are in the order of a fit's fractions."""

    model: Model
    processes: tuple[Production, ...]
    parameters: tuple[Parameter, ...]
    identity: Identity
    background: Production  # even if it is switched off, and so not among the processes

    @property
    def config(self) -> Config:
        return self.model.config

    @property
    def programs(self) -> dict[str, str]:
        """What tells the user's code apart exactly, by its role."""
        functions = {role: each.program for role, each in self.model.functions.items()}
        return functions | {f"process {p.name}": p.program for p in self.processes if p.program}

    @property
    def notes(self) -> list[str]:
        """What was said on reading its matrix elements."""
        return [note for each in _described(self.processes) for note in each.notes]

    @property
    def thinned(self) -> Grid | None:
        """The grid of the parameters' ratios, if it is not the densities'."""
        return self.config.grid.thinned() if has_shower_parameters(self.parameters) else None

    def without(self, names: Collection[str]) -> "BoundTheory":
        """With these shipped parameters left at their nominal values."""
        return replace(self, parameters=tuple(p for p in self.parameters if p.name not in names))

    def felt(self, process: Production, row: Mapping[str, float]) -> dict[str, float]:
        return {name: value for name, value in row.items() if process.reads(self.model, name)}

    def rows_for(self, process: Production) -> tuple[list[dict[str, float]], np.ndarray]:
        """The distinct variations that its sigma_obs feels, and each variation's place there.

        No cut reads a jet's mass, so ``jet_mass_scale`` leaves every sigma_obs alone.
        """
        rows = [self.felt(process, row) for row in variations(self.parameters)]
        return distinct([{k: v for k, v in r.items() if k != JET_MASS_SCALE} for r in rows], {})


def distinct(items: Sequence[Item], nominal: Item) -> tuple[list[Item], np.ndarray]:
    """Those that are not the ``nominal``, once each, and every item's place: 0 or from 1 on."""
    found = [nominal]
    for item in items:
        if item not in found:
            found.append(item)
    return found[1:], np.array([found.index(item) for item in items], int)


def shower_parameters(config: Config) -> list[Parameter]:
    """Those that this detector can vary."""
    showers, found = config.detector.showers, []
    if showers.fsr and response_of(config).whole_event:
        found.append(replace(SHIPPED[FSR], low=-showers.fsr[0], high=showers.fsr[0]))
    return found + [SHIPPED[JET_MASS_SCALE]] * showers.reads_masses


def _check_selection(model: Model, reaction: Reaction) -> None:
    """Refuse one that passes events which the reaction cannot give."""
    cuts, response, name = model.config.selection, reaction.response(model), reaction.name
    leptons, quarks = len(reaction.chain.legs("lepton")), len(reaction.chain.quarks)
    if leptons != cuts.lepton_count:
        which = "that ends in -dilepton" if leptons == 2 else "for lepton + jets"
        raise InputError(f"{name} has {leptons} lepton(s), so it needs a preset {which}")
    if quarks > cuts.least_jets + response.may_lose:
        raise InputError(
            f"{name} has {quarks} quarks, but the selection passes events with {cuts.least_jets} "
            f"jets. Set selection.min_jets = {quarks}, and selection.max_jets to at least that"
        )
    rates = len(model.config.detector.showers.radiation.rates)
    if response.whole_event and not quarks:
        raise InputError(f"{name} has no quark, so it needs a preset without -v2")
    if response.whole_event and cuts.max_jets > (most := quarks + rates - response.may_lose):
        raise InputError(
            f"{name} has {quarks} quarks, and this detector knows of {rates} further jets. Set "
            f"selection.max_jets to at most {most}, and selection.min_jets within that"
        )


def in_role(model: Model, name: str, given: Process | Reaction) -> Production:
    """A user's process, checked and known by what it computes."""
    if isinstance(given, Process):
        check_measure(given, model.config)
        process = OwnProcess(name=name, process=given, integrator=Sampling())
        return replace(process, program=user_code.identify_process(model, process)[0])
    pieces_of(given.chain)
    _check_selection(model, given)
    program, _ = user_code.identify_process(model, declared(given, name))
    return declared(replace(given, program=program), name)


def make_theory(
    model: Model, processes: Sequence[Production], parameters: Sequence[Parameter]
) -> BoundTheory:
    """Join and check the parts. The processes begin with the signal and the background."""
    signal, background, *further = (with_shipped(model, each) for each in processes)
    if isinstance(signal, Declared):
        _check_selection(model, signal.reaction)
    if not signal.uses_mass or (background.uses_mass and isinstance(background, OwnProcess)):
        raise InputError(
            "the signal must depend on m_t, and the background must not; see uses_mass. A further "
            "process may do either"
        )
    names = {*model.values, *(each.name for each in parameters)}
    check_showers(model.config, names)
    _check_use(model, names, processes)
    used = (signal, *[background] * model.config.background.enabled, *further)
    digests = tuple(in_this_precision(lambda: user_code.legacy_digests(model)))
    fingerprints = user_code.fingerprints(model, used)
    if FSR in names:
        fingerprints[f"detector.showers.fsr{AWAY}value"] = model.config.detector.showers.fsr
    identity = Identity(pdf_digest(model.pdf), fingerprints, digests, REVISION)
    return BoundTheory(model, used, tuple(parameters), identity, background)


def check_showers(config: Config, names: Collection[str]) -> None:
    """Refuse a shower parameter that this detector does not know."""
    known = [each.name for each in shower_parameters(config)]
    for name, needs in _NEEDS.items():
        if name in names and name not in known:
            raise InputError(f"the parameter {name} needs a -v2 preset's detector, with {needs}")


def _check_use(model: Model, names: set[str], processes: Sequence[Production]) -> None:
    """Refuse a parameter that would change nothing."""
    for chain in (each.reaction.chain for each in processes if isinstance(each, Declared)):
        if "delta_mt" in names and len(chain.tops) > 1 and not any(chain.beside_lepton):
            raise InputError("delta_mt needs a lepton from one of the tops, to tell them apart")
    taken: Mapping[str, Sequence[str]] = {k: v.parameters for k, v in model.functions.items()}
    for name in sorted(names):
        role = _REPLACED_BY.get(name, "")
        if role in taken and name not in taken[role]:
            raise InputError(
                f"your {role} replaces the code that {name} acts on. Give it an argument {name}"
            )
        is_read = any(each.program and each.reads(model, name) for each in processes)
        if not (name in SHIPPED or is_read or any(name in t for t in taken.values())):
            cards = sorted({n for each in _described(processes) for n in each.parameters})
            of_cards = f", nor one that the cards leave to fit: {', '.join(cards)}" * bool(cards)
            raise InputError(
                f"nothing depends on the parameter {name!r}: it is not one of "
                f"{', '.join(SHIPPED)}, nor an argument of a transfer_fn or matrix_element_fn"
                + of_cards
            )


def _described(processes: Sequence[Production]) -> list[Described]:
    squares = (each.reaction.matrix_element for each in processes if isinstance(each, Declared))
    return [each for each in squares if isinstance(each, Described)]


def check_unchanged(theory: BoundTheory) -> None:
    """In a worker: refuse user code that computes something else than it did for the caller."""
    expected = theory.identity.fingerprints or {}
    for name, fingerprint in user_code.fingerprints(theory.model, theory.processes).items():
        if not same_fingerprint(fingerprint, expected[name]):
            raise InputError(
                f"your {name} gives other values in a worker, which imports its module afresh. "
                "Bind what it reads with functools.partial, or declare that as a parameter"
            )
