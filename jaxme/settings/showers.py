"""Settings of the model of showered events, which docs/models.md explains. Energies are in GeV.

Each jet comes from a quark of the top decays or is radiation. A quark's jet is *matched* or, after
hard radiation, *displaced*. One quark may be *lost*. ``fit-detector`` learns every number here but
``radiation.w_jets``.
"""

from dataclasses import dataclass
from itertools import pairwise

from jaxme.checks import number_or, require, within
from jaxme.settings.recoil import Gaussians, check_mixture

_PREFIX = "detector.showers"
#: What a quark's jet may depend on, besides the quark. ``detector.showers.quarks`` defines them.
FEATURES = ("abs_eta", "mass", "companion", "incomplete")
#: How many numbers ``detector.showers.reading`` describes an assignment with
READING_FEATURES = 69
#: The same of ``detector.showers.fsr``, with two leptons
DILEPTON_FEATURES = 11
#: Jets of the W's quarks, of the b quarks, and of no quark of a top decay
JET_KINDS = ("light", "charm", "b", "other")
AS_LIGHT = "light"


def _require_length(section: object, prefix: str, **lengths: int) -> None:
    for name, length in lengths.items():
        value = getattr(section, name)
        require(len(value) == length, f"{prefix}.{name}", value, f"{length} numbers")


def _require_layers(network: "Quark | Network", prefix: str, inputs: int, outputs: int) -> None:
    lengths = [len(row) for row in network.hidden]
    wanted = f"rows of {1 + inputs} numbers"
    require(set(lengths) <= {1 + inputs}, f"{prefix}.hidden's lengths", lengths, wanted)
    units, lengths = len(lengths), [len(row) for row in network.output]
    wanted = f"{outputs} rows, one longer than hidden has rows"
    fine = lengths == ([1 + units] * outputs if units else [])
    require(fine, f"{prefix}.output's lengths", lengths, wanted)


@dataclass(frozen=True)
class Quark:
    """What becomes of the light quarks, or of the b quarks."""

    #: A network from ``FEATURES`` to a matched jet's double Gaussian. Each row is a unit's bias and
    #: then its weights. With no rows, ``detector.jets`` is used.
    hidden: tuple[tuple[float, ...], ...] = ()
    output: tuple[tuple[float, ...], ...] = ()
    #: ln odds that the jet is displaced: a constant, a factor for each feature, and one for a tag
    displaced_odds: tuple[float, ...] = (-2.7, 0.0, 0.0, 0.0, 0.0, 0.0)
    #: ln(a displaced jet's energy / its quark's) is Gaussian. Its mean is a constant and a factor
    #: for ln(quark's pT / 50). Its width comes last.
    displaced_energy: tuple[float, ...] = (-0.4, -0.2, 0.45)
    #: A factor on displaced jets, for those that the model puts below the cut
    displaced_gain: float = 1.0
    #: ln(m / pT + 0.03) is logistic. Its centre is a constant and factors for ln(quark's pT / 50),
    #: the companion and being incomplete. Its width comes last.
    mass: tuple[float, ...] = (-1.6, -0.3, 0.0, 0.0, 0.15)
    #: The chance to be lost, beyond that of failing the cuts
    lost: float = 0.05

    def check(self, prefix: str) -> None:
        features = len(FEATURES)
        _require_length(self, prefix, displaced_odds=features + 2, displaced_energy=3, mass=5)
        within(self, prefix, 1e-4, 1, "lost")
        within(self, prefix, 0.01, 100, "displaced_gain")
        _require_layers(self, prefix, features, 10)
        for name in ("displaced_energy", "mass"):
            row = getattr(self, name)
            require(row[-1] > 0, f"{prefix}.{name}", row, "a row with a positive width")


@dataclass(frozen=True)
class Radiation:
    """Jets that come from no quark. A *near* one is close to a quark's jet, and a *far* one not."""

    #: Events with 1, 2, ... such jets over those with none, before the selection
    rates: tuple[float, ...] = (0.5, 0.12, 0.02, 0.003)
    near_share: float = 0.25
    #: (a, b) in P(ln(pT / cut) > x) = exp(-a x - b x^2 / 2)
    near_pt: tuple[float, ...] = (2.0, 1.0)
    far_pt: tuple[float, ...] = (1.5, 0.5)
    far_eta_width: float = 1.5
    #: As a quark's: the constant, the factor for ln(pT / 50), and the width
    mass: tuple[float, ...] = (-1.5, -0.2, 0.15)
    tag: float = 0.05
    #: Of W + jets: further jets per unit of ln pT, between the cut and the fourth jet
    w_jets: float = 0.7

    def __post_init__(self) -> None:
        prefix = f"{_PREFIX}.radiation"
        _require_length(self, prefix, near_pt=2, far_pt=2, mass=3)
        within(self, prefix, 1e-6, 100, "rates", "near_pt", "far_pt", "w_jets")
        within(self, prefix, 1e-4, 0.9999, "near_share", "tag")
        within(self, prefix, 0.3, 100, "far_eta_width")
        require(self.mass[-1] > 0, f"{prefix}.mass", self.mass, "a row with a positive width")


@dataclass(frozen=True)
class Missing:
    """How the missing momentum follows the neutrino. ``detector.showers.missing`` explains it."""

    #: The share of a matched jet's error that the missing momentum takes up
    coupling: float = 0.6
    #: The r.m.s. of what is left, per component: if all jets are matched, and if not
    widths: tuple[float, ...] = (9.0, 13.0)
    #: How far the event may be out of balance: with no radiation, with some, with a quark lost
    balance_scales: tuple[float, ...] = (60.0, 60.0, 60.0)

    def __post_init__(self) -> None:
        prefix = f"{_PREFIX}.missing"
        _require_length(self, prefix, widths=2, balance_scales=3)
        within(self, prefix, 0, 1, "coupling")
        within(self, prefix, 0.5, 1e4, "widths", "balance_scales")


@dataclass(frozen=True)
class Scores:
    """The distribution of a tagger's score, for each of ``JET_KINDS``. It may have no edges.

    Each kind has a row for untagged jets and one for tagged ones, of the bins' probabilities.
    """

    edges: tuple[float, ...] = ()
    light: tuple[tuple[float, ...], ...] = ()
    charm: tuple[tuple[float, ...], ...] = ()
    b: tuple[tuple[float, ...], ...] = ()
    other: tuple[tuple[float, ...], ...] = ()

    def __post_init__(self) -> None:
        prefix, bins = f"{_PREFIX}.scores", len(self.edges) - 1
        rising = all(low < high for low, high in pairwise(self.edges))
        require(rising and bins != 0, f"{prefix}.edges", self.edges, "two or more rising numbers")
        for kind in JET_KINDS if self.edges else ():
            rows = getattr(self, kind)
            fine = [len(row) for row in rows] == [bins] * 2
            fine = fine and all(min(row) > 0 and abs(sum(row) - 1) < 1e-3 for row in rows)
            wanted = f"two rows of {bins} positive numbers that add up to 1"
            require(fine, f"{prefix}.{kind}", rows, wanted)


@dataclass(frozen=True)
class Network:
    """One hidden layer. Each row is a unit's bias and then its weights. It may have no rows."""

    hidden: tuple[tuple[float, ...], ...] = ()
    output: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True)
class Showers:
    """The switches say which parts are used, and so which ones ``fit-detector`` learns."""

    enabled: bool = False
    network: bool = True
    masses: bool = True
    displaced: bool = True
    lost: bool = True
    corrected: bool = True
    #: The top mass of the simulation that ``fit-detector`` is given
    training_mt: float = 172.5
    light: Quark = Quark()
    b: Quark = Quark()
    #: The leptonic b has the jet of a hadronic b with this share of its energy
    leptonic_b: float = 1.0
    #: The tag rate of a charm quark from the W
    charm_tag: float | str = AS_LIGHT
    scores: Scores = Scores()
    radiation: Radiation = Radiation()
    #: In place of ``detector.pair_pt`` if there is radiation
    pair_pt: Gaussians = Gaussians()
    missing: Missing = Missing()
    #: Of W + jets: the sum of the missing momentum, the lepton and the jets
    balance: Gaussians = Gaussians()
    #: From ``READING_FEATURES`` to the factor of ``detector.showers.correction``
    correction: Network = Network()
    #: Nothing, or for ``detector.showers.fsr`` the end of its range, a constant, and each feature's
    #: factor. Only that parameter reads them, so they are no part of the nominal model.
    fsr: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        within(self, _PREFIX, 0.5, 2, "leptonic_b")
        number_or(self, _PREFIX, "charm_tag", AS_LIGHT, 0, 1)
        within(self, _PREFIX, 100, 300, "training_mt")
        _require_layers(self.correction, f"{_PREFIX}.correction", READING_FEATURES, 2)
        require(min(self.fsr[:1], default=1) > 0, f"{_PREFIX}.fsr", self.fsr[:1], "first above 0")
        self.light.check(f"{_PREFIX}.light")
        self.b.check(f"{_PREFIX}.b")
        for name in ("pair_pt", "balance"):
            check_mixture(getattr(self, name), f"{_PREFIX}.{name}")

    @property
    def reads_masses(self) -> bool:
        return self.enabled and self.masses

    @property
    def reads_scores(self) -> bool:
        return self.enabled and bool(self.scores.edges)

    def quark(self, is_b: bool) -> Quark:
        return self.b if is_b else self.light
