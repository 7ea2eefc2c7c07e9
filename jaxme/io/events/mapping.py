"""From named columns to raw events: collections, lepton codes, tags and units."""

from collections.abc import Iterator

import numpy as np

from jaxme.detector.raw import Objects, RawEvents
from jaxme.io.events import cells
from jaxme.io.events.chunk import LEPTON_JET_RADIUS, Chunk
from jaxme.io.events.layouts import DIRECTION, LAYOUTS, Plan, make_plan
from jaxme.io.events.tables import Batch, Table, plain_name
from jaxme.io.events.units import check_units, convert_units
from jaxme.settings.input import Input


def table_chunks(table: Table, settings: Input) -> Iterator[Chunk]:
    """The events of any source with named columns."""
    plan = make_plan(table, settings)
    layout, settings = LAYOUTS[plan.layout], plan.settings
    unit = layout.energy_unit if settings.energy_unit == "auto" else settings.energy_unit
    # Someone else's jet lists usually include the lepton.
    foreign = settings.columns != Input().columns and len(plan.columns["jet_pt"]) == 1
    radius = LEPTON_JET_RADIUS if foreign else layout.lepton_jet_radius
    for index, batch in enumerate(table.batches_fn(plan.wanted)):
        reader = _BatchReader(batch, plan)
        with np.errstate(all="ignore"):
            raw = convert_units(reader.events(), unit, settings.angle_unit)
        if index == 0:
            check_units(table.source, raw, unit, settings)
        notes = [*plan.notes, *reader.notes, *_unused(table, plan, batch)]
        yield Chunk(raw, bool(plan.columns.get("event")), radius, notes=notes)


def _unused(table: Table, plan: Plan, batch: Batch) -> list[str]:
    """A typed header may hold a misspelt optional column."""
    index = ("", "index", "unnamed:_0")
    names = [n for n in table.names if n not in batch.columns and plain_name(n) not in index]
    if not (names and batch.from_text) or plan.settings.columns != Input().columns:
        return []
    return [f"{table.source}: these columns were not used: {', '.join(names)[:300]}"]


class _BatchReader:
    """Assembles one batch, and collects what it had to assume."""

    def __init__(self, batch: Batch, plan: Plan) -> None:
        self.batch, self.plan = batch, plan
        self.notes: list[str] = []
        self.counts: dict[str, np.ndarray] = {}

    def events(self) -> RawEvents:
        leptons, codes = self.leptons()
        jets, size = self.objects("jet"), len(self.batch.rows)
        ids = self.name("event")
        return RawEvents(
            event=cells.identifiers(self.batch, ids) if ids else np.arange(size),
            weight=self.weights(),
            leptons=leptons,
            lepton_id=codes,
            met_pt=cells.single(self.batch, self.name("met_pt")),
            met_phi=cells.single(self.batch, self.name("met_phi")),
            jets=jets,
            jet_mass=self.masses(jets),
            jet_btag=self.tags(jets),
            jet_role=self.roles() if self.name("jet_role") else None,
            jet_parton_energy=(
                self.values("jet_parton_energy") if self.name("jet_parton_energy") else None
            ),
            lepton_parton_energy=self.optional("lepton_parton_energy"),
            pair_pt=self.optional("pair_pt"),
        )

    def name(self, quantity: str, slot: int | None = None) -> str:
        """The column that holds a quantity, or the empty string."""
        names = self.plan.columns.get(quantity, ())
        return next(filter(None, names[slot:] if len(names) > 1 else names), "")

    def optional(self, quantity: str) -> np.ndarray | None:
        return cells.single(self.batch, self.name(quantity)) if self.name(quantity) else None

    def values(self, quantity: str, kind: str = "number") -> np.ndarray:
        """A quantity as (events, slots), checked to have as many objects as its collection."""
        size, group = len(self.batch.rows), quantity.partition("_")[0]
        parts = [
            cells.slots(self.batch, name, kind) if name else (None, np.full((size, 1), np.nan))
            for name in self.plan.columns[quantity]
        ]
        counts = np.sum([np.ones(size, int) if n is None else n for n, _ in parts], axis=0)
        expected = self.counts.setdefault(group, counts)
        for row in np.flatnonzero(counts != expected)[:1]:
            problem = f"{counts[row]} value(s), but {self.name(group + '_pt')} has {expected[row]}"
            raise self.batch.error(row, self.name(quantity), problem)
        return np.hstack([values for _, values in parts])

    def objects(self, group: str) -> Objects:
        pt, eta, phi = (self.values(f"{group}_{part}") for part in DIRECTION)
        present = ~(np.isnan(pt) & np.isnan(eta) & np.isnan(phi))
        filler = (pt <= 0) & (eta == pt) & (phi == pt)
        # Only later slots can be padding: an empty first lepton or fourth jet is a fault.
        filler[:, : 4 if group == "jet" else 1] &= pt[:, : 4 if group == "jet" else 1] < 0
        if filler.any():
            self.notes.append(
                f"{self.batch.source}: {group}s whose pT, eta and phi all equal "
                f"{pt[filler][0]:g} were taken as absent"
            )
        if group == "lepton" and pt.shape[1] == 1:
            present |= self.counts[group][:, None] == 1
        present &= ~filler
        if self.name(f"{group}_good"):
            present &= self.values(f"{group}_good", "flag") != 0
        return Objects(present, pt, eta, phi)

    def leptons(self) -> tuple[Objects, np.ndarray]:
        groups = [group for group in ("electron", "muon") if self.name(f"{group}_pt")] or ["lepton"]
        parts = [vars(self.objects(group)).values() for group in groups]
        leptons = Objects(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))
        return leptons, np.hstack([self.codes(group) for group in groups])

    def codes(self, group: str) -> np.ndarray:
        """PDG codes, whose sign is opposite to the charge."""
        if group != "lepton":
            flavour = np.full_like(self.values(f"{group}_pt"), 11 if group == "electron" else 13)
        elif self.name("lepton_is_muon"):
            flavour = 11 + 2 * self.values("lepton_is_muon", "flag")
        else:
            flavour = self.values("lepton_id")
        if self.name(f"{group}_charge"):
            return -np.sign(self.values(f"{group}_charge")) * np.abs(flavour)
        if f"{group}_charge" in self.plan.columns:
            self.notes.append(
                f"{self.batch.source} has no {group} charge, so it was taken as negative "
                f"(input.columns.{group}_charge)"
            )
        return flavour

    def weights(self) -> np.ndarray:
        weights = self.optional("weight")
        real_data = self.name("weight") == "mcWeight" and weights is not None and not weights.any()
        return np.ones(len(self.batch.rows)) if weights is None or real_data else weights

    def masses(self, jets: Objects) -> np.ndarray:
        if self.name("jet_mass"):
            return self.values("jet_mass")
        if not self.name("jet_energy"):
            return np.zeros_like(jets.pt)
        energy = self.values("jet_energy")
        square = energy * np.abs(energy) - (jets.pt * np.cosh(jets.eta)) ** 2
        return np.sign(square) * np.sqrt(np.abs(square))

    def roles(self) -> np.ndarray:
        roles = np.nan_to_num(self.values("jet_role", "role"))
        for row, slot in np.argwhere(~np.isin(roles, range(4)))[:1]:
            problem = f"{roles[row, slot]:g} is not a role: use b_lep, b_had, light or nothing"
            raise self.batch.error(row, self.name("jet_role", slot), problem)
        return roles.astype(np.int8)

    def tags(self, jets: Objects) -> np.ndarray:
        name, threshold = self.name("jet_btag"), self.plan.settings.tag_threshold
        if not name:
            return np.zeros_like(jets.pt)
        values = self.values("jet_btag", "flag")
        if threshold == "auto" and name in LAYOUTS[self.plan.layout].thresholds:
            threshold = LAYOUTS[self.plan.layout].thresholds[name]
            self.notes.append(
                f"jets count as tagged when {name} > {threshold}: set input.columns.jet_btag and "
                "input.tag_threshold for another tagger or working point"
            )
        if not isinstance(threshold, str):
            return np.where(np.isnan(values), np.nan, values > threshold)
        if name == "Jet.BTag":
            return values % 2  # Delphes has one bit per working point; the lowest is its default.
        doubtful = jets.present & np.isfinite(values)
        for row, slot in np.argwhere(doubtful & ~np.isin(values, (0, 1)))[:1]:
            raise self.batch.error(
                row,
                self.name("jet_btag", slot),
                f"{values[row, slot]:g} is not a tag, which is 0 or 1. If the column is a "
                "discriminant, set input.tag_threshold to the value above which a jet is tagged.",
            )
        return values
