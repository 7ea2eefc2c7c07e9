"""Settings of the event selection. Momenta are in GeV."""

from dataclasses import dataclass

from jaxme.checks import one_of, require, within

MAX_JETS = 32
MAX_SUMMED_JETS = 7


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

    def __post_init__(self) -> None:
        one_of(self, "selection", "leptons", ("electron", "muon"))
        one_of(self, "selection", "extra_jets", ("leading", "sum"))
        within(self, "selection", 1, 1000, "lepton_pt", "jet_pt")
        within(self, "selection", 0, 1000, "leading_jet_pt", "met", "tagged_jet_pt")
        within(self, "selection", 0.1, 6, "electron_eta", "muon_eta", "jet_eta")
        within(self, "selection", 0, 2, "delta_r")
        within(self, "selection", 0, 4, "min_tags")
        within(self, "selection", 4, MAX_JETS, "max_jets")
        require(
            self.extra_jets != "sum" or self.max_jets <= MAX_SUMMED_JETS,
            "selection.max_jets",
            self.max_jets,
            f"at most {MAX_SUMMED_JETS} when selection.extra_jets = 'sum'",
        )
