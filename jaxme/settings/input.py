"""Settings of the event readers."""

from dataclasses import dataclass

from jaxme.checks import number_or, one_of, require

LAYOUTS = ("auto", "table", "nanoaod", "delphes", "atlas", "atlas2025", "analysistop", "klfitter")
#: The periods of CMS data taking that have b-tag working points of their own.
YEARS = (
    *("2015", "2016", "2016preVFP", "2016postVFP", "2017", "2018"),
    *("2022", "2022EE", "2023", "2023BPix", "2024"),
)


@dataclass(frozen=True)
class Columns:
    """Where a file keeps each quantity: "" for the layout's own choice, "none" for nowhere.

    A lepton or jet column holds a list per event, or has ``{n}`` for the object's number, as in
    "jet{n}_pt". Leptons come as one collection or as two. Objects whose ``good`` is zero are
    left out. A momentum is given as pt, eta and phi, or as px, py and pz.
    """

    event: str = ""
    weight: str = ""
    lepton_pt: str = ""
    lepton_eta: str = ""
    lepton_phi: str = ""
    lepton_id: str = ""
    lepton_charge: str = ""
    lepton_is_muon: str = ""
    lepton_good: str = ""
    electron_pt: str = ""
    electron_eta: str = ""
    electron_phi: str = ""
    electron_charge: str = ""
    electron_good: str = ""
    muon_pt: str = ""
    muon_eta: str = ""
    muon_phi: str = ""
    muon_charge: str = ""
    muon_good: str = ""
    met_pt: str = ""
    met_phi: str = ""
    jet_pt: str = ""
    jet_eta: str = ""
    jet_phi: str = ""
    jet_mass: str = ""
    jet_energy: str = ""
    jet_btag: str = ""
    jet_good: str = ""
    jet_role: str = ""
    jet_parton_energy: str = ""
    lepton_parton_energy: str = ""
    pair_pt: str = ""
    run: str = ""
    luminosity_block: str = ""
    lepton_px: str = ""
    lepton_py: str = ""
    lepton_pz: str = ""
    electron_px: str = ""
    electron_py: str = ""
    electron_pz: str = ""
    muon_px: str = ""
    muon_py: str = ""
    muon_pz: str = ""
    jet_px: str = ""
    jet_py: str = ""
    jet_pz: str = ""
    met_px: str = ""
    met_py: str = ""
    jet_source: str = ""
    jet_flavour: str = ""
    jet_tag_score: str = ""

    def __post_init__(self) -> None:
        for group in ("lepton", "electron", "muon", "jet", "met"):
            polar = self.named(f"{group}_pt", f"{group}_eta", f"{group}_phi")
            for key in self.named(f"{group}_px", f"{group}_py", f"{group}_pz"):
                allowed = f"left out beside {', '.join(polar)}: give one form of the momentum"
                require(not polar, f"input.columns.{key}", getattr(self, key), allowed)

    def named(self, *keys: str) -> list[str]:
        """Those of ``keys`` for which a column is named."""
        return [key for key in keys if getattr(self, key, "") not in ("", "none")]


@dataclass(frozen=True)
class Input:
    """How files are interpreted. With "auto", the layout decides and doubtful values are refused.

    A jet is tagged above ``tag_threshold``, or if bit ``tag_bit`` of its tag is set, or else at the
    working point of ``year``. One within ``lepton_jet_radius`` of the selected lepton is taken to
    be that lepton, and removed.
    """

    layout: str = "auto"
    tree: str = ""
    energy_unit: str = "auto"
    angle_unit: str = "rad"
    tag_threshold: float | str = "auto"
    lepton_jet_radius: float | str = "auto"
    check_beams: bool = True
    columns: Columns = Columns()
    tag_bit: int | str = "auto"
    year: int | str = "auto"

    def __post_init__(self) -> None:
        one_of(self, "input", "layout", LAYOUTS)
        one_of(self, "input", "energy_unit", ("auto", "GeV", "MeV", "TeV"))
        one_of(self, "input", "angle_unit", ("rad", "deg"))
        number_or(self, "input", "tag_threshold", "auto", -1e6, 1e6)
        number_or(self, "input", "lepton_jet_radius", "auto", 0, 2)
        number_or(self, "input", "tag_bit", "auto", 0, 31)
        one_rule = "auto" in (self.tag_bit, self.tag_threshold)
        require(one_rule, "input.tag_bit", self.tag_bit, "left out if input.tag_threshold is set")
        years = ("auto", *YEARS)
        require(str(self.year) in years, "input.year", self.year, "from " + ", ".join(years))
