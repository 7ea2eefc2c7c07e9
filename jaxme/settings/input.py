"""Settings of the event readers."""

from dataclasses import dataclass

from jaxme.settings.checks import number_or, one_of

LAYOUTS = ("auto", "table", "nanoaod", "delphes", "atlas", "klfitter")


@dataclass(frozen=True)
class Columns:
    """Where a file keeps each quantity: "" for the layout's own choice, "none" for nowhere.

    A lepton or jet column holds a list per event, or has ``{n}`` for the object's number, as in
    "jet{n}_pt". Leptons come as one collection or as two. Objects whose ``good`` is zero are
    left out.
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


@dataclass(frozen=True)
class Input:
    """How files are interpreted. With "auto", the layout decides and doubtful values are refused.

    A jet is tagged above ``tag_threshold``. One within ``lepton_jet_radius`` of the selected
    lepton is taken to be that lepton, and removed.
    """

    layout: str = "auto"
    tree: str = ""
    energy_unit: str = "auto"
    angle_unit: str = "rad"
    tag_threshold: float | str = "auto"
    lepton_jet_radius: float | str = "auto"
    check_beams: bool = True
    columns: Columns = Columns()

    def __post_init__(self) -> None:
        one_of(self, "input", "layout", LAYOUTS)
        one_of(self, "input", "energy_unit", ("auto", "GeV", "MeV", "TeV"))
        one_of(self, "input", "angle_unit", ("rad", "deg"))
        number_or(self, "input", "tag_threshold", "auto", -1e6, 1e6)
        number_or(self, "input", "lepton_jet_radius", "auto", 0, 2)
