"""Settings of the event readers."""

from dataclasses import dataclass

from jaxme.checks import number_or, one_of, require

LAYOUTS = ("auto", "table", "nanoaod", "delphes", "atlas", "atlas2025", "analysistop", "klfitter")
#: The periods of CMS data taking that have b-tag working points of their own.
YEARS = (
    *("2015", "2016", "2016preVFP", "2016postVFP", "2017", "2018"),
    *("2022", "2022EE", "2023", "2023BPix", "2024"),
)
Names = tuple[str, ...] | str
#: Joins the names of a list into one text
AND = "\t"


@dataclass(frozen=True)
class Columns:
    """Where a file keeps each quantity: "" for the layout's own choice, "none" for nowhere.

    A lepton or jet column holds a list per event, or has ``{n}`` for the object's number, as in
    "jet{n}_pt". A list names one column for each object. Leptons come as one collection or as two.
    Objects whose ``good`` is zero are left out. A momentum is given as pt, eta and phi, or as px,
    py and pz.
    """

    event: str = ""
    weight: str = ""
    lepton_pt: Names = ""
    lepton_eta: Names = ""
    lepton_phi: Names = ""
    lepton_id: Names = ""
    lepton_charge: Names = ""
    lepton_is_muon: Names = ""
    lepton_good: Names = ""
    electron_pt: Names = ""
    electron_eta: Names = ""
    electron_phi: Names = ""
    electron_charge: Names = ""
    electron_good: Names = ""
    muon_pt: Names = ""
    muon_eta: Names = ""
    muon_phi: Names = ""
    muon_charge: Names = ""
    muon_good: Names = ""
    met_pt: str = ""
    met_phi: str = ""
    jet_pt: Names = ""
    jet_eta: Names = ""
    jet_phi: Names = ""
    jet_mass: Names = ""
    jet_energy: Names = ""
    jet_btag: Names = ""
    jet_good: Names = ""
    jet_role: Names = ""
    jet_parton_energy: Names = ""
    lepton_parton_energy: Names = ""
    pair_pt: str = ""
    run: str = ""
    luminosity_block: str = ""
    lepton_px: Names = ""
    lepton_py: Names = ""
    lepton_pz: Names = ""
    electron_px: Names = ""
    electron_py: Names = ""
    electron_pz: Names = ""
    muon_px: Names = ""
    muon_py: Names = ""
    muon_pz: Names = ""
    jet_px: Names = ""
    jet_py: Names = ""
    jet_pz: Names = ""
    met_px: str = ""
    met_py: str = ""
    jet_source: Names = ""
    jet_flavour: Names = ""
    jet_tag_score: Names = ""
    true_mt: str = ""
    dataset: str = ""
    sum_of_weights: str = ""
    true_decay: str = ""

    def __post_init__(self) -> None:
        for group in ("lepton", "electron", "muon", "jet", "met"):
            polar = self.named(f"{group}_pt", f"{group}_eta", f"{group}_phi")
            for key in self.named(f"{group}_px", f"{group}_py", f"{group}_pz"):
                allowed = f"left out beside {', '.join(polar)}: give one form of the momentum"
                require(not polar, f"input.columns.{key}", getattr(self, key), allowed)

    def choices(self) -> dict[str, str]:
        """What the user has set, by quantity."""
        given = {key: value for key, value in vars(self).items() if value}
        return {k: v if isinstance(v, str) else AND.join(v) for k, v in given.items()}

    def named(self, *keys: str) -> list[str]:
        """Those of ``keys`` for which a column is named."""
        return [key for key in keys if getattr(self, key, "") not in ("", "none", ())]


@dataclass(frozen=True)
class Require:
    """Conditions on a file's columns: one, a list, or "none". "auto" stands for the layout's.

    An object or an event must meet all of a list, but only one of the triggers.
    """

    electron: Names = "auto"
    muon: Names = "auto"
    lepton: Names = "auto"
    jet: Names = "auto"
    event: Names = "auto"
    trigger: Names = "auto"
    #: A JSON file of the luminosity blocks that data may come from
    certified: str = ""
    #: Whether "auto" stands for anything
    defaults: bool = True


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
    require: Require = Require()
    match_truth: bool = True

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
