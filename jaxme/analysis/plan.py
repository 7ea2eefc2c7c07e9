"""What an analysis file says, as records that check their own values. docs/analysis.md has it."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxme.checks import require
from jaxme.errors import InputError
from jaxme.inference.response import PIVOT
from jaxme.settings import Config
from jaxme.settings.input import Input

SIGNAL = "signal"
#: The two entries of the budget that every analysis gets, and their category
CALIBRATION, SIGNAL_FRACTION, METHOD = "Calibration", "Signal fraction", "Method"
TRUE_FLAVOURS = ("b", "not b", "c", "light", "b or c")
JET_FLAVOURS = (*TRUE_FLAVOURS, "tagged", "untagged")
_SCALED = ("event", "electrons", "muons", "jets", "tags")
_LONGEST_NAME = 200
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_AMOUNTS = ("scale", "resolution", "smear", "mass_scale", "mass_resolution", "mass_smear")
#: A widening from this size on is a factor that was taken for an amount.
LIKE_A_FACTOR = 0.9


def check_name(key: str, name: str) -> None:
    fine = bool(name.strip()) and not _CONTROL.search(name) and len(name) <= _LONGEST_NAME
    require(fine, key, name, f"one line of text, of at most {_LONGEST_NAME} characters")


def _require_files(files: tuple[object, ...]) -> None:
    if not files:
        raise InputError("files is missing: give a path, a glob or a list of them")


@dataclass(frozen=True)
class Source:
    """A part of a sample. Its weights are multiplied by factor x cross_section / sum_of_weights."""

    files: tuple[str, ...] = ()
    cross_section: float | None = None  # in pb
    sum_of_weights: float | None = None  # by default the files' own
    factor: float | None = None
    dataset: int | None = None  # only the events with this channelNumber
    input: Input | None = None  # by default the configuration's

    def __post_init__(self) -> None:
        _require_files(self.files)
        for key in ("cross_section", "sum_of_weights", "factor"):
            value = getattr(self, key)
            require(value is None or value > 0, key, value, "above 0")
        if self.sum_of_weights and not self.cross_section:
            raise InputError("sum_of_weights needs a cross_section")


def _check_sources(sources: tuple[Source, ...]) -> None:
    if len({source.cross_section is None for source in sources}) > 1:
        raise InputError("give a cross_section to every part of files, or to none")


@dataclass(frozen=True)
class Signal:
    """Simulated top pairs of one mass."""

    files: tuple[Source, ...] = ()
    mt: float | None = None
    parameters: dict[str, float] = field(default_factory=dict)  # true values that are not nominal

    @property
    def truth(self) -> tuple[Any, ...]:
        """As ``calibrate`` takes it."""
        return self.mt, 1.0, *(part for pair in sorted(self.parameters.items()) for part in pair)

    def __post_init__(self) -> None:
        _require_files(self.files)
        _check_sources(self.files)
        if self.mt is None:
            raise InputError("mt is missing: give the sample's true top mass in GeV")


@dataclass(frozen=True)
class Background:
    """``events`` is how many the selected data are expected to hold."""

    name: str
    files: tuple[Source, ...] = ()
    events: float | None = None

    def __post_init__(self) -> None:
        check_name("name", self.name)
        require(self.name != SIGNAL, "name", self.name, "another, since that is the top pairs'")
        _require_files(self.files)
        _check_sources(self.files)
        require(self.events is None or self.events > 0, "events", self.events, "above 0")


@dataclass(frozen=True, kw_only=True)
class Corrected:
    """What may name an entry of a correctionlib file. A text for a numeric input names a column."""

    file: str = ""
    correction: str = ""
    inputs: dict[str, str | int | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if bool(self.file) != bool(self.correction):
            raise InputError("file and correction go together: a correctionlib file and its entry")
        if self.inputs and not self.correction:
            raise InputError("inputs needs a correction")


@dataclass(frozen=True)
class Resolution(Corrected):
    """The detector's own, of reconstructed against particle jets: three terms, or a correction."""

    noise: float = 0.0
    stochastic: float = 0.0
    constant: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if any((self.noise, self.stochastic, self.constant)) == bool(self.correction):
            raise InputError("jet_resolution takes noise, stochastic and constant, or a correction")
        for key, most in (("noise", 50), ("stochastic", 5), ("constant", 0.5)):
            value = getattr(self, key)
            require(0 <= value <= most, f"jet_resolution.{key}", value, f"between 0 and {most}")


#: That of the presets' detector
GENERIC_RESOLUTION = Resolution(stochastic=0.8, constant=0.05)


@dataclass(frozen=True, kw_only=True)
class OfSome(Corrected):
    """What holds for the objects of one flavour, and in these ranges of pT and |eta|."""

    flavour: str = ""
    pt: tuple[float, ...] = ()
    eta: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("pt", "eta"):
            ends = getattr(self, key)
            fine = not ends or (len(ends) == 2 and 0 <= ends[0] < ends[1])
            unit = "in GeV" if key == "pt" else "of |eta|"
            require(fine, key, list(ends), f"[low, high] {unit}, with 0 <= low < high")


@dataclass(frozen=True)
class ScaleFactor(OfSome):
    """From a correction, from a column, or one number."""

    name: str = ""
    of: str = ""
    column: str = ""
    factor: float | None = None
    samples: tuple[str, ...] = ()  # by default all that are simulated

    def __post_init__(self) -> None:
        super().__post_init__()
        check_name("name", self.name)
        require(self.of in _SCALED, "of", self.of, f"one of {', '.join(_SCALED)}")
        if sum(map(bool, (self.correction, self.column, self.factor is not None))) != 1:
            raise InputError("give exactly one of: file and correction; column; factor")
        require(self.factor is None or self.factor > 0, "factor", self.factor, "above 0")
        flavours = TRUE_FLAVOURS if self.of in ("jets", "tags") else ()
        allowed = f"from {', '.join(flavours)}" if flavours else "left out, but for jets and tags"
        require(self.flavour in ("", *flavours), "flavour", self.flavour, allowed)
        if self.of == "event" and (self.pt or self.eta):
            raise InputError("a scale factor of the event takes no pt or eta")


@dataclass(frozen=True)
class Change(OfSome):
    """One change to the jets, the leptons or the missing momentum that lie in its ranges.

    With a ``correction``, the amount is multiplied by that one's value less ``subtract``. Or by its
    ratio to the value at the inputs ``relative_to``, less 1.
    """

    scale: float | None = None
    resolution: float | None = None
    smear: float | None = None
    #: The same three for a jet's mass alone
    mass_scale: float | None = None
    mass_resolution: float | None = None
    mass_smear: float | None = None
    subtract: float = 0.0
    relative_to: dict[str, str | int | float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(getattr(self, name) is not None for name in _AMOUNTS) != 1:
            raise InputError(
                "a change needs exactly one of scale, resolution and smear, or for jets of "
                "mass_scale, mass_resolution and mass_smear"
            )
        key, amount = self.key, self.amount
        if not self.correction and self.kind == "scale":
            require(abs(amount) < 0.5, key, amount, "a fraction, such as 0.01 for 1%")
        if not self.correction and self.kind == "resolution":
            allowed = "the widening, such as 0.1 for 10%, and not a factor"
            require(amount < LIKE_A_FACTOR, key, amount, allowed)
        if self.kind != "scale":
            require(amount >= 0, key, amount, "at least 0: nothing is sharpened")
        if (self.relative_to or self.subtract) and not self.correction:
            raise InputError("subtract and relative_to need a correction")
        if self.relative_to and self.subtract:
            raise InputError("relative_to takes off 1 by itself, so leave subtract out")

    @property
    def key(self) -> str:
        return next(name for name in _AMOUNTS if getattr(self, name) is not None)

    @property
    def kind(self) -> str:
        return self.key.removeprefix("mass_")

    @property
    def of_mass(self) -> bool:
        return self.key != self.kind

    @property
    def amount(self) -> float:
        return float(getattr(self, self.key))


@dataclass(frozen=True)
class Systematic:
    """One variation: of objects, of event weights or scale factors, of a sample, or of a yield."""

    name: str = ""
    category: str = ""
    samples: tuple[str, ...] = ()
    profile: bool | None = None  # by default with a -v2 preset
    jets: tuple[Change, ...] = ()
    leptons: tuple[Change, ...] = ()
    met: tuple[Change, ...] = ()
    quick: bool = True
    weights: tuple[str, ...] = ()
    factors: bool | None = None
    pdf: str = ""
    members: str = ""
    files: tuple[Source, ...] = ()
    down_files: tuple[Source, ...] = ()
    normalisation: float | None = None
    jet_resolution: Resolution | None = None  # by default the whole file's
    scale_factor: str = ""  # its name
    #: The inputs that its correction gets in place of its own
    up: dict[str, str | int | float] = field(default_factory=dict)
    down: dict[str, str | int | float] = field(default_factory=dict)
    tag_efficiency: tuple[Change, ...] = ()

    def __post_init__(self) -> None:
        check_name("name", self.name)
        if self.category:
            check_name("category", self.category)
        if len(self._kinds()) != 1:
            raise InputError(
                "give exactly one of: jets, leptons or met; weights; pdf; files; normalisation; "
                "scale_factor; tag_efficiency"
            )
        needs = {
            "members": "pdf",
            "down_files": "files",
            "up": "scale_factor",
            "down": "scale_factor",
        }
        for key, kind in needs.items():
            if getattr(self, key) and self.kind != kind:
                raise InputError(f"{key} needs {kind}")
        if self.scale_factor and not self.up:
            raise InputError('up is missing: give inputs, such as { systematic = "up" }')
        if self.factors is not None and not (self.weights or self.members):
            raise InputError("factors needs weights or members")
        require(len(self.weights) <= 2, "weights", list(self.weights), "[up] or [up, down]")
        if self.pdf and self.profile:
            raise InputError("a set of parton densities is no single parameter to profile")
        if self.files and len(self.samples) > 1:
            raise InputError("files replaces one sample, so samples must name only that one")
        if self.normalisation is not None:
            fine = 0 <= self.normalisation <= 1
            require(fine, "normalisation", self.normalisation, "a fraction between 0 and 1")
        _check_sources(self.files)
        _check_sources(self.down_files)
        self._check_changes()

    def _check_changes(self) -> None:
        for key, flavours in (("jets", JET_FLAVOURS), ("leptons", ("electron", "muon"))):
            for change in getattr(self, key):
                known = change.flavour in ("", *flavours)
                require(known, f"{key}.flavour", change.flavour, f"from {', '.join(flavours)}")
                if change.kind == "smear" and not change.correction:
                    amount = change.amount
                    require(amount < 1, f"{key}.{change.key}", amount, "a fraction below 1")
        for change in (*self.leptons, *self.met):
            if change.of_mass:
                raise InputError(f"{change.key} is for jets only")
        for change in self.tag_efficiency:
            if change.key != "scale" or change.correction:
                raise InputError("tag_efficiency takes a scale. For a correction, use scale_factor")
            allowed = f"from {', '.join(TRUE_FLAVOURS)}"
            require(change.flavour in ("", *TRUE_FLAVOURS), "flavour", change.flavour, allowed)
        for change in self.met:
            if change.flavour or change.eta or change.resolution is not None:
                raise InputError("met takes scale, or smear in GeV, and no flavour or eta")

    def _kinds(self) -> list[str]:
        given = {
            "objects": self.changes,
            "weights": self.weights,
            "pdf": self.pdf,
            "files": self.files,
            "normalisation": self.normalisation is not None,
            "scale_factor": self.scale_factor,
            "tag_efficiency": self.tag_efficiency,
        }
        return [kind for kind, value in given.items() if value]

    @property
    def kind(self) -> str:
        return self._kinds()[0]

    @property
    def changes(self) -> tuple[Change, ...]:
        return (*self.jets, *self.leptons, *self.met)

    @property
    def rescales(self) -> bool:
        """Whether it is a change of the scale factors."""
        return bool(self.scale_factor or self.tag_efficiency)

    @property
    def changes_masses(self) -> bool:
        return any(change.of_mass for change in self.jets)

    @property
    def widens_jets(self) -> bool:
        return any(change.kind == "resolution" for change in self.jets)

    @property
    def corrected(self) -> list[Corrected]:
        """All in it that reads a correctionlib file."""
        resolution = self.jet_resolution if self.widens_jets else None
        return [each for each in (*self.changes, resolution) if each and each.correction]

    @property
    def signs(self) -> tuple[int, ...]:
        """+1 for up and -1 for down. A smearing has no down."""
        scales = bool(self.changes) and all(change.kind == "scale" for change in self.changes)
        two = scales or len(self.weights) == 2 or self.down_files or self.normalisation is not None
        return (1, -1) if two or self.down or self.tag_efficiency else (1,)

    def varies(self, sample: str) -> bool:
        """By default: the detector in all samples, a yield in backgrounds, the rest in signal."""
        if self.samples:
            return sample in self.samples
        if self.kind == "normalisation":
            return sample != SIGNAL
        return self.kind == "objects" or self.rescales or sample == SIGNAL


@dataclass(frozen=True)
class Plan:
    """A whole file, with its paths made absolute."""

    path: Path
    table: dict[str, object]  # as it was written, but for the blinding phrase
    config: Config
    data: tuple[Source, ...]
    training: tuple[Source, ...]
    signals: tuple[Signal, ...]
    backgrounds: tuple[Background, ...]
    systematics: tuple[Systematic, ...]
    title: str
    blind: str
    experiments: int
    seed: int
    kjes: float = 1.0  # at which a dilepton fit is held
    dilepton: Path | None = None  # the file of the analysis to combine this one with
    luminosity: float | None = None  # in 1/fb
    theory: str = ""  # MODULE:NAME
    parameters: tuple[str, ...] = ()  # besides the theory's
    priors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)  # of shower parameters
    scale_factors: tuple[ScaleFactor, ...] = ()

    @property
    def masses(self) -> list[float]:
        return [each.mt for each in self.signals if each.mt is not None and not each.parameters]

    @property
    def correction_files(self) -> list[str]:
        entries = [*self.scale_factors, *(c for each in self.systematics for c in each.corrected)]
        return list(dict.fromkeys(each.file for each in entries if each.file))

    @property
    def other_files(self) -> list[str]:
        """What it reads besides events: corrections, and lists of certified blocks."""
        inputs = [source.input or self.config.input for source in self.data]
        return [*self.correction_files, *filter(None, (i.require.certified for i in inputs))]

    def has_yield(self, background: Background) -> bool:
        """Given outright, or by cross sections and the luminosity."""
        return bool(background.events or (self.luminosity and background.files[0].cross_section))

    @property
    def nominal_mass(self) -> float:
        return min(self.masses, default=PIVOT[0], key=lambda mt: (abs(mt - PIVOT[0]), mt))
