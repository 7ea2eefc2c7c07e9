"""From named columns to raw events: collections, lepton codes, tags and units."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxme.detector.events import BOTTOM, CHARM, ROLE_NAMES
from jaxme.detector.raw import Objects, RawEvents
from jaxme.errors import InputError
from jaxme.io.events import cells, taggers
from jaxme.io.events.chunk import LEPTON_JET_RADIUS, Chunk
from jaxme.io.events.further import FurtherColumns
from jaxme.io.events.layouts import LAYOUTS
from jaxme.io.events.plan import Plan, lepton_groups, make_plan, momentum_of
from jaxme.io.events.tables import Batch, Table, plain_name
from jaxme.io.events.truth import with_truth
from jaxme.io.events.units import check_units, convert_units
from jaxme.settings.input import Input


def table_chunks(table: Table, settings: Input, extras: Sequence[str] = ()) -> Iterator[Chunk]:
    """The events of any source with named columns. ``extras`` are further columns to read."""
    plan = make_plan(table, settings)
    further = FurtherColumns(table, plan, extras)
    layout, settings = LAYOUTS[plan.layout], plan.settings
    unit = layout.energy_unit if settings.energy_unit == "auto" else settings.energy_unit
    # Someone else's jet lists usually include the lepton.
    jet_columns = plan.columns[momentum_of("jet", plan.columns)[0]]
    foreign = settings.columns != Input().columns and len(jet_columns) == 1
    radius = LEPTON_JET_RADIUS if foreign else layout.lepton_jet_radius
    taken = _taken(table, plan)
    real_data = False
    for index, batch in enumerate(table.batches_fn(further.wanted)):
        reader = _BatchReader(table, batch, plan)
        with np.errstate(all="ignore"):
            raw = convert_units(reader.events(), unit, settings.angle_unit)
        raw = further.added_to(raw, batch, reader.notes)
        if index == 0:
            check_units(table.source, raw, unit, settings)
            real_data = plain_name(reader.name("weight")) != "weight" and not raw.weight.any()
        if real_data:
            raw = reader.unweighted(raw)
        raw = replace(raw, failed=plan.requirements.failed(batch, raw, reader.notes))
        if plan.record:
            raw = _with_any_truth(raw, batch, plan.record, reader.notes)
        yield Chunk(
            raw,
            has_ids=bool(plan.columns.get("event")),
            lepton_jet_radius=radius,
            notes=[*taken, *plan.notes, *reader.notes, *_unused(table, plan, batch)],
            experiment=plan.experiment,
            layout=plan.layout,
            tag_error_fn=reader.tag_error,
            has_weights=bool(plan.columns.get("weight")) and not real_data,
        )


def _with_any_truth(raw: RawEvents, batch: Batch, record: list[str], notes: list[str]) -> RawEvents:
    """A measurement can do without, so a faulty record costs no event."""
    try:
        with np.errstate(all="ignore"):
            return with_truth(raw, batch, record)
    except InputError as error:
        notes.append(f"{error}, so no jet was matched to a quark")
        return raw


def _taken(table: Table, plan: Plan) -> list[str]:
    """The columns that the user neither named nor wrote under their standard names.

    A momentum is listed by its first column. The note names no file, so that it is said once for
    any number of files that are alike.
    """
    chosen = []
    for quantity, columns in plan.columns.items():
        name = table.short_name(next(filter(None, columns), ""))
        standard = re.sub(r"^(jet|lepton)_?\d+_", r"\1_", plain_name(name)) == quantity
        obvious = standard and plan.layout == "table"
        obvious |= quantity.endswith(("_eta", "_phi", "_py", "_pz"))
        if name and not (obvious or getattr(plan.settings.columns, quantity)):
            chosen.append(f"{quantity} = {name}")
    return [f"columns taken, as layout {plan.layout}: {', '.join(chosen)}"] if chosen else []


def _unused(table: Table, plan: Plan, batch: Batch) -> list[str]:
    """A typed header may hold a misspelt optional column."""
    index = ("", "index", "unnamed:_0")
    names = [n for n in table.names if n not in batch.columns and plain_name(n) not in index]
    typed = batch.from_text and plan.settings.columns == Input().columns
    if not (names and typed):
        return []
    return [f"{table.source}: these columns were not used: {', '.join(names)[:300]}"]


class _BatchReader:
    """Assembles one batch, and collects what it had to assume."""

    def __init__(self, table: Table, batch: Batch, plan: Plan) -> None:
        self.table = table
        self.batch = batch
        self.plan = plan
        self.notes: list[str] = []
        self.counts: dict[str, np.ndarray] = {}

    def events(self) -> RawEvents:
        leptons, codes = self.leptons()
        jets = self.objects("jet")
        met_pt, met_phi = self.missing_momentum()
        ids = self.name("event")
        return RawEvents(
            event=cells.identifiers(self.batch, ids) if ids else np.arange(len(self.batch.rows)),
            weight=self.weights(),
            leptons=leptons,
            lepton_id=codes,
            met_pt=met_pt,
            met_phi=met_phi,
            jets=jets,
            jet_mass=self.masses(jets),
            jet_btag=self.tags(jets),
            jet_role=self.roles("jet_role"),
            jet_parton_energy=(
                self.values("jet_parton_energy") if self.name("jet_parton_energy") else None
            ),
            lepton_parton_energy=self.true_lepton_energies(leptons),
            pair_pt=self.optional("pair_pt"),
            run=self.label("run"),
            luminosity_block=self.label("luminosity_block"),
            jet_source=self.roles("jet_source"),
            jet_flavour=self.dispensable("jet_flavour", self.flavours),
            jet_tag_score=self.dispensable("jet_tag_score", self.scores),
            true_mt=self.remark("true_mt"),
            true_decay=self.remark("true_decay"),
            dataset=self.label("dataset"),
            sum_of_weights=self.remark("sum_of_weights"),
        )

    def name(self, quantity: str, slot: int | None = None) -> str:
        """The column that holds a quantity, or the empty string."""
        names = self.plan.columns.get(quantity, ())
        return next(filter(None, names[slot:] if len(names) > 1 else names), "")

    def optional(self, quantity: str) -> np.ndarray | None:
        return cells.single(self.batch, self.name(quantity)) if self.name(quantity) else None

    def true_lepton_energies(self, leptons: Objects) -> np.ndarray | None:
        """As (events, leptons). One number for the event stands for whichever is selected."""
        names = self.plan.columns.get("lepton_parton_energy", ())
        if len(names) > 1:
            return self.values("lepton_parton_energy")
        if not names:
            return None
        values = cells.slots(self.batch, self.name("lepton_parton_energy"))[1]
        if values.shape == leptons.pt.shape:
            return values
        single = cells.single(self.batch, self.name("lepton_parton_energy"))
        return np.broadcast_to(single[:, None], leptons.pt.shape)

    def dispensable(self, quantity: str, read_fn: Callable[[], np.ndarray]) -> np.ndarray | None:
        """What the analysis can do without, so that a fault costs no event unless it was named."""
        if not (name := self.name(quantity)):
            return None
        try:
            return read_fn()
        except InputError:
            if getattr(self.plan.settings.columns, quantity):
                raise
        self.notes.append(f"{self.batch.source}: column {name} has faulty cells, and was not kept")
        return None

    def label(self, quantity: str) -> np.ndarray | None:
        """The run, the luminosity block or the dataset."""
        return self.dispensable(
            quantity, lambda: cells.identifiers(self.batch, self.name(quantity))
        )

    def remark(self, quantity: str) -> np.ndarray | None:
        """A number by which a simulation describes itself."""
        return self.dispensable(quantity, lambda: cells.single(self.batch, self.name(quantity)))

    def flavours(self) -> np.ndarray:
        """A PDG code serves too."""
        codes = np.abs(self.values("jet_flavour"))
        return np.where(np.isin(codes, (CHARM, BOTTOM)), codes, 0).astype(np.int8)

    def scores(self) -> np.ndarray:
        values = self.values("jet_tag_score")
        for row, slot in np.argwhere(np.isinf(values))[:1]:
            raise self.batch.error(row, self.name("jet_tag_score", slot), "a score must be finite")
        return values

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
            leading = self.name(momentum_of(group, self.plan.columns)[0])
            problem = f"{counts[row]} value(s), but {leading} has {expected[row]}"
            raise self.batch.error(row, self.name(quantity), problem)
        return np.hstack([values for _, values in parts])

    def polar(self, px: np.ndarray, py: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """pT and phi, the latter in the unit of the file's own angles."""
        phi = np.arctan2(py, px)
        return np.hypot(px, py), np.degrees(phi) if self.plan.settings.angle_unit == "deg" else phi

    def missing_momentum(self) -> tuple[np.ndarray, np.ndarray]:
        quantities = momentum_of("met", self.plan.columns)
        first, second = (cells.single(self.batch, self.name(quantity)) for quantity in quantities)
        return self.polar(first, second) if "met_px" in quantities else (first, second)

    def objects(self, group: str) -> Objects:
        quantities = momentum_of(group, self.plan.columns)
        first, second, third = map(self.values, quantities)
        present = ~(np.isnan(first) & np.isnan(second) & np.isnan(third))
        filler = (first <= 0) & (second == first) & (third == first)
        # Only later slots can be padded with zero: an empty first lepton or fourth jet is a fault.
        two_leptons = any(len(self.plan.columns.get(f"lepton_{p}", ())) > 1 for p in ("pt", "px"))
        needed = 1 if group != "jet" else 2 if two_leptons else 4
        filler[:, :needed] &= first[:, :needed] < 0
        if filler.any():
            self.notes.append(
                f"{self.batch.source}: {group}s whose three momentum columns all equal "
                f"{first[filler][0]:g} were taken as absent"
            )
        if group == "lepton" and first.shape[1] == 1:
            present |= self.counts[group][:, None] == 1
        present &= ~filler
        if self.name(f"{group}_good"):
            present &= self.values(f"{group}_good", "flag") != 0
        present &= self.plan.requirements.good(group, self.batch, self.counts[group], self.notes)
        if f"{group}_pt" in quantities:
            return Objects(present, first, second, third)
        pt, phi = self.polar(first, second)
        return Objects(present, pt, np.arcsinh(third / pt), phi)

    def leptons(self) -> tuple[Objects, np.ndarray]:
        groups = lepton_groups(self.plan.columns)
        collections = [self.objects(group) for group in groups]
        codes = [self.codes(*pair) for pair in zip(groups, collections, strict=True)]
        parts = [vars(collection).values() for collection in collections]
        leptons = Objects(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))
        return leptons, np.hstack(codes)

    def codes(self, group: str, leptons: Objects) -> np.ndarray:
        """PDG codes, whose sign is opposite to the charge."""
        if group != "lepton":
            ids = np.full_like(leptons.pt, 11 if group == "electron" else 13)
        elif self.name("lepton_is_muon"):
            ids = 11 + 2 * self.values("lepton_is_muon", "flag")
        else:
            ids = self.values("lepton_id")
        if not (name := self.name(f"{group}_charge")):
            if f"{group}_charge" in self.plan.columns and not (ids < 0).any():
                self.notes.append(
                    f"{self.batch.source} has no {group} charge, so it was taken as negative "
                    f"(input.columns.{group}_charge)"
                )
            return ids
        charge = np.sign(self.values(f"{group}_charge"))
        codes = -charge * np.abs(ids)
        if not (leptons.present & (ids < 0)).any():
            return codes
        # The ids carry a sign of their own, which serves where the charge is not filled in.
        codes = np.where(np.abs(charge) == 1, codes, ids)
        if (leptons.present & (codes == -ids)).any():
            self.notes.append(
                f"{self.batch.source}: the signs of {self.name('lepton_id')} and {name} disagree, "
                f"as a negative lepton has a positive PDG code. The charge was taken from {name}"
            )
        return codes

    def weights(self) -> np.ndarray:
        weights = self.optional("weight")
        return np.ones(len(self.batch.rows)) if weights is None else weights

    def unweighted(self, raw: RawEvents) -> RawEvents:
        """Real data leave a simulation's weight column at zero, and count once each."""
        name = self.name("weight")
        for row in np.flatnonzero(raw.weight)[:1]:
            raise self.batch.error(
                row,
                name,
                "a weight, after rows whose weights were all zero as in real data. Keep data and "
                'simulation in separate files, or set input.columns.weight = "none".',
            )
        self.notes.append(f"{name} is zero throughout, as in real data, so the weights are 1")
        return replace(raw, weight=np.ones(len(raw)))

    def masses(self, jets: Objects) -> np.ndarray:
        """The stored masses, or those that the energies give, negative where m^2 is."""
        if self.name("jet_mass"):
            return self.values("jet_mass")
        if not self.name("jet_energy"):
            return np.zeros_like(jets.pt)
        energy = self.values("jet_energy")
        square = energy * np.abs(energy) - (jets.pt * np.cosh(jets.eta)) ** 2
        return np.sign(square) * np.sqrt(np.abs(square))

    def roles(self, quantity: str) -> np.ndarray | None:
        if not self.name(quantity):
            return None
        roles = np.nan_to_num(self.values(quantity, "role"))
        for row, slot in np.argwhere(~np.isin(roles, range(len(ROLE_NAMES))))[:1]:
            problem = f"{roles[row, slot]:g} {cells.NO_SUCH_ROLE}"
            raise self.batch.error(row, self.name(quantity, slot), problem)
        return roles.astype(np.int8)

    def tags(self, jets: Objects) -> np.ndarray:
        """0 or 1 where a rule applies, and otherwise the column as it stands."""
        if not self.name("jet_btag"):
            return np.zeros_like(jets.pt)
        name = self.table.short_name(self.name("jet_btag"))
        values = self.values("jet_btag", "flag")
        if (chosen := taggers.chosen_tags(values, self.plan.settings)) is not None:
            return chosen
        if usual := taggers.working_point(name, self.plan.settings.year):
            threshold, meaning = usual
            self.notes.append(
                f"jets count as tagged when {name} > {threshold}, {meaning}. Set "
                "input.columns.jet_btag and input.tag_threshold for another tagger or threshold"
            )
            return taggers.above(values, threshold)
        if plain_name(name) == "jet.btag":
            # Delphes has one bit per working point, and the lowest is its default.
            self.notes += taggers.odd_values_note(name, values, "bit 0")
            return taggers.bit(values, 0)
        return taggers.above(values, 0) if plain_name(name) == "jet_has_btag" else values

    def tag_error(self, row: int, slot: int) -> InputError:
        value = self.values("jet_btag", "flag")[row, slot]
        return self.batch.error(
            row,
            self.name("jet_btag", slot),
            f"{value:g} is not a tag, which is 0 or 1. If the column is a discriminant, set "
            "input.tag_threshold to the value above which a jet is tagged; if a bit mask, "
            "input.tag_bit.",
        )
