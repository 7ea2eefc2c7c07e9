"""Settings of the event selection. Momenta are in GeV."""

from dataclasses import dataclass

from jaxme.checks import number_or, one_of, require, within

MAX_JETS = 32
MAX_SUMMED_JETS = 7
LEPTON_JETS, DILEPTON = "lepton+jets", "dilepton"
#: Each topology's channels and their leptons. A channel's place is its number of muons.
_CHANNELS = {
    LEPTON_JETS: {"electron": {"electron"}, "muon": {"muon"}},
    DILEPTON: {"ee": {"electron"}, "emu": {"electron", "muon"}, "mumu": {"muon"}},
}


@dataclass(frozen=True)
class Selection:
    """The cuts, applied alike to data and to the normalisation of the densities."""

    leptons: tuple[str, ...] = ("electron", "muon")
    lepton_pt: float = 20.0
    electron_eta: float = 1.1
    muon_eta: float = 2.0
    jet_pt: float = 20.0
    jet_eta: float = 2.5
    leading_jet_pt: float = 40.0
    max_jets: int = 4
    extra_jets: str = "leading"
    delta_r: float = 0.5
    met: float = 20.0
    min_tags: int = 1
    tagged_jet_pt: float = 0.0
    topology: str = LEPTON_JETS
    lepton_pair_mass: float = 20.0
    z_window: float = 10.0
    min_jets: int | str = "auto"

    def __post_init__(self) -> None:
        one_of(self, "selection", "topology", tuple(_CHANNELS))
        within(self, "selection", 5, 1000, "lepton_pair_mass")
        within(self, "selection", 0, 60, "z_window")
        one_of(self, "selection", "leptons", ("electron", "muon"))
        one_of(self, "selection", "extra_jets", ("leading", "sum"))
        within(self, "selection", 1, 1000, "lepton_pt", "jet_pt")
        within(self, "selection", 0, 1000, "leading_jet_pt", "met", "tagged_jet_pt")
        within(self, "selection", 0.1, 6, "electron_eta", "muon_eta", "jet_eta")
        within(self, "selection", 0, 2, "delta_r")
        number_or(self, "selection", "min_jets", "auto", 0, MAX_SUMMED_JETS)
        within(self, "selection", 0, max(4, self.least_jets), "min_tags")
        within(self, "selection", self.least_jets, MAX_JETS, "max_jets")
        require(
            self.extra_jets != "sum" or self.max_jets <= MAX_SUMMED_JETS,
            "selection.max_jets",
            self.max_jets,
            f"at most {MAX_SUMMED_JETS} when selection.extra_jets = 'sum'",
        )

    @property
    def is_dilepton(self) -> bool:
        return self.topology == DILEPTON

    @property
    def lepton_count(self) -> int:
        return 2 if self.is_dilepton else 1

    @property
    def light_quarks(self) -> int:
        return 0 if self.is_dilepton else 2

    @property
    def measures_scale(self) -> bool:
        """Whether a hadronic W, beside a b jet, tells k from m_t."""
        return self.light_quarks > 0 and self.least_jets > 2

    @property
    def has_radiation(self) -> bool:
        """Whether [detector.radiation] describes the extra jets."""
        return self.has_own_min_jets or (self.is_dilepton and self.max_jets > self.least_jets)

    @property
    def pair_quarks(self) -> int:
        """Of a top pair's decays."""
        return 2 + self.light_quarks

    @property
    def least_jets(self) -> int:
        return self.pair_quarks if isinstance(self.min_jets, str) else self.min_jets

    @property
    def has_own_min_jets(self) -> bool:
        return self.least_jets != self.pair_quarks

    @property
    def all_channels(self) -> tuple[str, ...]:
        """The topology's, in the order of every array over channels."""
        return tuple(_CHANNELS[self.topology])

    @property
    def channels(self) -> tuple[str, ...]:
        """Those that ``leptons`` lets pass."""
        if not self.is_dilepton:
            return self.leptons
        return tuple(k for k, needed in _CHANNELS[DILEPTON].items() if needed <= set(self.leptons))


def events_of(channel: str) -> str:
    """How a table or a plot names a channel's events."""
    return f"{channel}s" if channel in _CHANNELS[LEPTON_JETS] else channel
