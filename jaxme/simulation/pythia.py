"""Run Pythia, and keep of each event what a detector and the truth columns need."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxme.errors import InputError, import_extra
from jaxme.io.events.further import INCOMING_COLUMNS
from jaxme.simulation.request import Request

JET_RADIUS = 0.5
#: No jet below this is measured above the threshold at which jets are stored.
_LEAST_JET_PT = 8.0
_CALORIMETER_ETA = 4.0
_NEUTRINOS = (12, 14, 16)
_MOST_FAILURES = 100
#: Factors on the renormalisation scale. Halving it gives more radiation.
SHOWER_WEIGHTS = {
    "isr_up": "isr:muRfac=0.5",
    "isr_down": "isr:muRfac=2.0",
    "fsr_up": "fsr:muRfac=0.707",
    "fsr_down": "fsr:muRfac=1.414",
}
_COMMON = (
    "Print:quiet = on",
    "PDF:pSet = 8",  # CTEQ6L1
    "PartonLevel:MPI = off",
    "24:m0 = 80.4",
    "24:onMode = off",
)
_BEAMS = {"tevatron": ("Beams:idB = -2212", "Beams:eCM = 1960"), "lhc": ("Beams:eCM = 13000",)}
_PROCESSES = {
    # The W+ gives the lepton. A mirror image supplies the other charge.
    "ttbar": (
        "Top:qqbar2ttbar = on",
        "Top:gg2ttbar = on",
        "24:onPosIfAny = 11 13",
        "24:onNegIfAny = 1 2 3 4",
    ),
    "dilepton": ("Top:qqbar2ttbar = on", "Top:gg2ttbar = on", "24:onIfAny = 11 13"),
    # The shower makes three of the four jets. That is rare, so hadronisation waits until it has.
    "wjets": (
        "WeakBosonAndParton:qqbar2Wg = on",
        "WeakBosonAndParton:qg2Wq = on",
        "PhaseSpace:pTHatMin = 30",
        "24:onIfAny = 11 13",
        "SpaceShower:pTmaxMatch = 2",
        "HadronLevel:all = off",
    ),
}


class Momentum(NamedTuple):
    """Of a particle or a jet, with the particle's PDG code."""

    pt: float
    eta: float
    phi: float
    mass: float
    energy: float
    code: int = 0
    role: str = ""  # of a quark from the top decays

    @property
    def plane(self) -> complex:
        """px + i py."""
        return self.pt * complex(math.cos(self.phi), math.sin(self.phi))

    def distance(self, other: "Momentum") -> float:
        return math.hypot(self.eta - other.eta, math.remainder(self.phi - other.phi, math.tau))


class Collision(NamedTuple):
    """One event before the detector."""

    leptons: list[Momentum]  # after they have radiated
    neutrinos: list[Momentum]  # of the W bosons, a neutrino before an antineutrino
    quarks: list[Momentum]  # of the top decays, before they shower
    pair: Momentum | None  # the two tops, just before they decay
    jets: list[Momentum]  # anti-kT, from all visible particles but the leptons
    invisible: complex  # pT of all neutrinos
    weights: dict[str, float]
    #: The incoming partons, by the columns that reweighting to other parton densities reads
    incoming: dict[str, float] | None = None


def _momentum(vector: Any, code: int = 0) -> Momentum:
    mass = max(vector.mCalc(), 0.0)
    return Momentum(vector.pT(), vector.eta(), vector.phi(), mass, vector.e(), code)


def _start(request: Request, mass: float, seed: int) -> Any:
    lines = [*_COMMON, *_BEAMS[request.collider], *_PROCESSES[request.process]]
    lines += ["Random:setSeed = on", f"Random:seed = {seed}", f"6:m0 = {mass}"]
    if request.shower_weights:
        bands = ", ".join(f"{name} {change}" for name, change in SHOWER_WEIGHTS.items())
        lines += ["UncertaintyBands:doVariations = on", f"UncertaintyBands:List = {{{bands}}}"]
    pythia = import_extra("pythia8mc", "pythia", "simulating events").Pythia("", False)
    for line in (*lines, *request.settings):
        if not pythia.readString(line):
            raise InputError(f"Pythia does not know the setting {line!r}")
    if not pythia.init():
        raise InputError(f"Pythia cannot start with the settings {list(request.settings)}")
    return pythia


def _decay_products(event: Any) -> list[Any]:
    """What the tops and W bosons decay to: the hard particles that descend from one."""
    hard = [event[i] for i, each in enumerate(event.particles()) if each.statusAbs() == 23]
    return [particle for particle in hard if event[particle.mother1()].idAbs() in (6, 24)]


def _quark(request: Request, event: Any, particle: Any) -> Momentum:
    roles = {6: "b_lep", -6: "b_had"} if request.leptons == 1 else {6: "b_top", -6: "b_antitop"}
    role = roles.get(event[particle.mother1()].id(), "light")
    return _momentum(particle.p(), particle.id())._replace(role=role)


def _weights(pythia: Any) -> dict[str, float]:
    info = pythia.infoPython()
    found = {info.getGroupName(i): info.getGroupWeight(i) for i in range(info.nWeightGroups())}
    return {name: found[name] for name in SHOWER_WEIGHTS}


def _incoming(pythia: Any) -> dict[str, float]:
    info = pythia.infoPython()
    values = info.x1pdf(), info.x2pdf(), info.id1pdf(), info.id2pdf(), info.QFac()
    return dict(zip(INCOMING_COLUMNS, values, strict=True))


def _has_four_jets(finder: Any, event: Any) -> bool:
    """Before hadronisation. The lepton counts as a fifth."""
    finder.analyze(event)
    return bool(finder.sizeJet() >= 5 and finder.pT(4) > 15)


def collisions(request: Request, mass: float, seed: int) -> Iterator[Collision | None]:
    """Events without end. None stands for one that has too few leptons or jets to be stored."""
    pythia = _start(request, mass, seed)
    slow_jet = import_extra("pythia8mc", "pythia", "simulating events").SlowJet
    finder = slow_jet(-1, JET_RADIUS, _LEAST_JET_PT, _CALORIMETER_ETA, 2, 2)
    failures = 0
    while failures < _MOST_FAILURES:
        failures = 0 if pythia.next() else failures + 1
        if failures:
            continue
        if request.process == "wjets" and not (
            _has_four_jets(finder, pythia.event) and pythia.forceHadronLevel()
        ):
            yield None
        else:
            yield _collision(request, pythia, finder)
    raise InputError(f"Pythia failed {_MOST_FAILURES} times in a row with {list(request.settings)}")


def _collision(request: Request, pythia: Any, finder: Any) -> Collision | None:
    event = pythia.event
    products = _decay_products(event)
    leptons = [event[each.iBotCopyId()] for each in products if each.idAbs() in (11, 13)]
    neutrinos = [each for each in products if each.idAbs() in _NEUTRINOS]
    if len(leptons) != request.leptons or not all(each.isFinal() for each in leptons):
        return None
    for lepton in leptons:
        lepton.statusNeg()  # which keeps it out of the jets
    finder.analyze(event)
    if finder.sizeJet() < request.least_jets:
        return None
    pair = None
    if request.process != "wjets":
        top, antitop = (event[event[i].iBotCopyId()] for i in (5, 6))
        pair = _momentum(top.p() + antitop.p())
    unseen = [each for each in event.particles() if each.idAbs() in _NEUTRINOS and each.isFinal()]
    return Collision(
        leptons=[_momentum(each.p(), each.id()) for each in leptons],
        neutrinos=[_momentum(each.p()) for each in sorted(neutrinos, key=lambda p: p.id() < 0)],
        quarks=[_quark(request, event, each) for each in products if each.idAbs() < 6],
        pair=pair,
        jets=[_momentum(finder.p(i)) for i in range(finder.sizeJet())],
        invisible=sum((complex(each.px(), each.py()) for each in unseen), 0j),
        weights=_weights(pythia) if request.shower_weights else {},
        incoming=_incoming(pythia),
    )
