"""The event selection A(x), on NumPy arrays. Every cut looks at one event alone."""

from dataclasses import dataclass, replace

import numpy as np

from jaxme.detector import defects
from jaxme.detector.events import NO_ROLE, Events, lepton_fields
from jaxme.detector.raw import Objects, RawEvents, distance, rescale_jets, wrap
from jaxme.physics.couplings import Z_MASS
from jaxme.settings.selection import Selection

# A jet this close to the lepton in direction and in ln pT is a copy of it.
COPY_RADIUS = 0.01
COPY_PT = 0.1
# A massless jet whose eta is rounded to three decimals gets a mass of up to this share of its
# momentum, on either side of zero.
MASS_ROUNDING = 0.035


@dataclass(frozen=True)
class Outcome:
    """The selected events, and for each event of the input what became of it."""

    events: Events
    cuts_passed: np.ndarray  # how many of ``cut_names`` in a row
    defect: np.ndarray  # why the event is invalid, or ""
    lepton_jets: np.ndarray  # how many jets were removed as being the lepton
    lepton_gap: np.ndarray  # Delta R from a lepton to the nearest remaining jet
    ignored: np.ndarray  # how many faulty objects outside the cuts were passed over
    odd_masses: np.ndarray  # how many kept jets have no mass, or one too negative for rounding
    odd_tags: np.ndarray  # (events, input's slots): tags in use that are numbers, but not 0 or 1
    #: The input without the jets that are the lepton or are faulty, before any rescaling
    cleaned: RawEvents
    jet_slots: np.ndarray  # for each jet of the selected events, its place in the input
    #: As (events, input's slots): the selected objects of the selected events
    selected_leptons: np.ndarray
    selected_jets: np.ndarray


def cut_names(cuts: Selection) -> tuple[str, ...]:
    """The steps of the selection, in the order applied."""
    some = cuts.extra_jets == "leading" and cuts.max_jets > cuts.least_jets
    among = f" of the {cuts.least_jets} leading" if some else ""
    two = cuts.lepton_count == 2
    number, subject = ("two leptons", "each") if two else ("one lepton", "lepton")
    pair = (
        "opposite charges",
        f"mass of the leptons > {cuts.lepton_pair_mass:g} GeV",
        f"ee and mumu more than {cuts.z_window:g} GeV from the Z",
    )
    return (
        "valid values",
        f"{number} with pT > {cuts.lepton_pt:g} GeV, "
        f"|eta| < {cuts.electron_eta:g} (e) or {cuts.muon_eta:g} (mu)",
        f"{subject} is " + " or ".join(cuts.leptons),
        *(pair if two else ()),
        f"at least {cuts.least_jets} jets with pT > {cuts.jet_pt:g} GeV, |eta| < {cuts.jet_eta:g}",
        f"at most {cuts.max_jets} jets",
        f"leading jet pT > {cuts.leading_jet_pt:g} GeV",
        f"Delta R > {cuts.delta_r:g}",
        f"missing pT > {cuts.met:g} GeV",
        f"at least {cuts.min_tags}{among} tagged",
        *([f"a tagged jet with pT > {cuts.tagged_jet_pt:g} GeV"] if cuts.tagged_jet_pt else []),
    )


@np.errstate(all="ignore")
def select(
    raw: RawEvents,
    cuts: Selection,
    energy: float,
    *,
    scale_jets: float = 1.0,
    lepton_jet_radius: float | None = None,
) -> Outcome:
    """Remove jets that are a lepton, rescale the others, and apply the cuts.

    ``energy`` is the collider's. Without a ``lepton_jet_radius`` only a copy of a lepton is
    removed. A further lepton of either flavour vetoes the event, so the channels never overlap.
    """
    raw, checks, ignored = _without_harmless_faults(raw, cuts, scale_jets)
    leptons = _accepted_leptons(raw, cuts)
    counted = leptons.sum(axis=1) == cuts.lepton_count
    lepton = _hardest_leptons(raw, leptons, cuts.lepton_count)
    pt, eta, phi = (lepton[part].T[:, :, None] for part in ("pt", "eta", "phi"))
    each_gap = np.where(counted[:, None], distance(raw.jets.eta, raw.jets.phi, eta, phi), np.inf)
    gaps = each_gap.min(axis=0)
    if lepton_jet_radius is None:
        same = ((each_gap < COPY_RADIUS) & (np.abs(np.log(raw.jets.pt / pt)) < COPY_PT)).any(axis=0)
    else:
        same = gaps < lepton_jet_radius
    same &= raw.jets.present
    cleaned = replace(raw, jets=replace(raw.jets, present=raw.jets.present & ~same))
    raw = rescale_jets(cleaned, scale_jets)

    kept = raw.jets.present & (raw.jets.pt > cuts.jet_pt) & (np.abs(raw.jets.eta) < cuts.jet_eta)
    lepton_gap = gaps.min(axis=1, where=kept, initial=np.inf)
    too_much = defects.visible_energy(raw, leptons, kept) > energy
    order = _falling_pt(raw.jets, kept)
    wrong_tags = _tags_in_use(order, kept, cuts) & ~np.isin(raw.jet_btag, (0, 1))
    odd_tags = wrong_tags & np.isfinite(raw.jet_btag)
    least_mass = -MASS_ROUNDING * raw.jets.pt * np.cosh(raw.jets.eta)
    odd_masses = kept & ~(np.isfinite(raw.jet_mass) & (raw.jet_mass >= least_mass))
    slots = max(cuts.least_jets, cuts.pair_quarks)
    raw = _sort_jets(raw, kept, order, slots)
    jet_gap = defects.closest_pair(raw.jets)
    checks += [
        ("a jet's tag is not 0 or 1", wrong_tags.any(axis=1)),
        ("two jets point in one direction", jet_gap < defects.SAME_DIRECTION),
        ("a jet and the lepton point in one direction", lepton_gap < defects.SAME_DIRECTION),
        (f"it has more energy than the collider (collider.energy = {energy:g})", too_much),
    ]
    defect = defects.first_defect(checks)
    flavours = [{"electron": 11, "muon": 13}[name] for name in cuts.leptons]
    is_valid = (defect == "") & (raw.failed is None or raw.failed == "")
    steps = [is_valid, counted, np.isin(np.abs(lepton["id"]), flavours).all(axis=1)]
    gap = np.minimum(jet_gap, lepton_gap)
    if cuts.lepton_count == 2:
        steps += _pair_cuts(lepton, cuts)
        gap = np.minimum(gap, distance(eta[0], phi[0], eta[1], phi[1])[:, 0])
    steps += _jet_cuts(raw, cuts, gap)
    passed = np.logical_and.accumulate(steps, axis=0)
    events = _events(raw, lepton, passed[-1], slots)
    return Outcome(
        events=events,
        cuts_passed=passed.sum(axis=0),
        defect=defect,
        lepton_jets=same.sum(axis=1),
        lepton_gap=lepton_gap,
        ignored=np.where(passed[-1], ignored, 0),
        odd_masses=np.where(passed[-1], odd_masses.sum(axis=1), 0),
        odd_tags=odd_tags,
        cleaned=cleaned,
        jet_slots=np.pad(order, ((0, 0), (0, slots)))[passed[-1], : events.jet_pt.shape[1]],
        selected_leptons=leptons & passed[-1][:, None],
        selected_jets=kept & passed[-1][:, None],
    )


def _without_harmless_faults(
    raw: RawEvents, cuts: Selection, scale_jets: float
) -> tuple[RawEvents, list[defects.Check], np.ndarray]:
    """The events less their faulty objects outside the cuts, their defects, and those objects."""
    lepton_checks = defects.momentum_defects("a lepton", raw.leptons)
    unknown = ~np.isin(np.abs(raw.lepton_id), (11, 13))
    lepton_checks.append(("the lepton id is not 11, -11, 13 or -13", unknown))
    lepton_eta = max(cuts.electron_eta, cuts.muon_eta)
    idle_leptons, lepton_defects = defects.set_aside(
        raw.leptons, lepton_checks, cuts.lepton_pt, lepton_eta, needed=cuts.lepton_count
    )
    jet_checks = defects.momentum_defects("a jet", raw.jets)
    idle_jets, jet_defects = defects.set_aside(
        raw.jets, jet_checks, cuts.jet_pt / scale_jets, cuts.jet_eta, needed=cuts.least_jets
    )
    cleaned = replace(
        raw,
        leptons=replace(raw.leptons, present=raw.leptons.present & ~idle_leptons),
        jets=replace(raw.jets, present=raw.jets.present & ~idle_jets),
    )
    checks = [*defects.event_defects(raw), *lepton_defects, *jet_defects]
    return cleaned, checks, idle_leptons.sum(axis=1) + idle_jets.sum(axis=1)


def _accepted_leptons(raw: RawEvents, cuts: Selection) -> np.ndarray:
    limit = np.where(np.abs(raw.lepton_id) == 11, cuts.electron_eta, cuts.muon_eta)
    leptons = raw.leptons
    return leptons.present & (leptons.pt > cuts.lepton_pt) & (np.abs(leptons.eta) < limit)


def _falling_pt(objects: Objects, kept: np.ndarray) -> np.ndarray:
    """Each event's slots, with the kept ones first and in falling pT. Eta breaks ties."""
    return np.lexsort((objects.eta, np.where(kept, -objects.pt, np.inf)), axis=1)


def _hardest_leptons(raw: RawEvents, accepted: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The parts of ``lepton_fields``, as (events, count). They mean nothing where some lack."""
    slots = np.pad(_falling_pt(raw.leptons, accepted), ((0, 0), (0, count)))[:, :count]
    parts = {"id": raw.lepton_id, "pt": raw.leptons.pt, "eta": raw.leptons.eta}
    parts["phi"] = wrap(raw.leptons.phi)
    if raw.lepton_parton_energy is not None:
        parts["parton_energy"] = raw.lepton_parton_energy
    return {name: np.take_along_axis(values, slots, axis=1) for name, values in parts.items()}


def _pair_cuts(lepton: dict[str, np.ndarray], cuts: Selection) -> list[np.ndarray]:
    """m^2 = 2 pT1 pT2 (cosh(delta eta) - cos(delta phi))."""
    codes, pt, eta, phi = (lepton[part].T for part in ("id", "pt", "eta", "phi"))
    mass = np.sqrt(2 * pt[0] * pt[1] * (np.cosh(eta[0] - eta[1]) - np.cos(phi[0] - phi[1])))
    near_z = (codes[0] == -codes[1]) & (np.abs(mass - Z_MASS) < cuts.z_window)
    return [codes[0] * codes[1] < 0, mass > cuts.lepton_pair_mass, ~near_z]


def _tags_in_use(order: np.ndarray, kept: np.ndarray, cuts: Selection) -> np.ndarray:
    """The jets whose tags the cuts and the densities read."""
    if cuts.extra_jets == "sum":
        return kept
    rank = np.argsort(order, axis=1)
    return kept & (rank < cuts.least_jets)


def _sort_jets(raw: RawEvents, kept: np.ndarray, order: np.ndarray, least: int) -> RawEvents:
    """Only the kept jets, in ``order``, in at ``least`` so many slots."""
    counts = kept.sum(axis=1)
    width = max(least, counts.max(initial=0))
    order = order[:, :width]
    order = np.pad(order, ((0, 0), (0, width - order.shape[1])))
    present = np.arange(width) < counts[:, None]

    def arrange(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        return np.where(present, np.take_along_axis(values, order, axis=1), fill)

    def optional(values: np.ndarray | None, fill: float = np.nan) -> np.ndarray | None:
        return None if values is None else arrange(values, fill)

    return replace(
        raw,
        jets=Objects(present, arrange(raw.jets.pt), arrange(raw.jets.eta), arrange(raw.jets.phi)),
        jet_mass=arrange(raw.jet_mass),
        jet_btag=arrange(raw.jet_btag, 0),
        jet_role=optional(raw.jet_role, NO_ROLE),
        jet_source=optional(raw.jet_source, NO_ROLE),
        jet_flavour=optional(raw.jet_flavour, 0),
        jet_parton_energy=optional(raw.jet_parton_energy),
        jet_tag_score=optional(raw.jet_tag_score),
    )


def _jet_cuts(raw: RawEvents, cuts: Selection, gap: np.ndarray) -> list[np.ndarray]:
    count = raw.jets.present.sum(axis=1)
    used = slice(cuts.least_jets if cuts.extra_jets == "leading" else None)
    tagged = raw.jet_btag[:, used] == 1
    steps = [
        count >= cuts.least_jets,
        count <= cuts.max_jets,
        (raw.jets.pt[:, 0] > cuts.leading_jet_pt) | (cuts.leading_jet_pt == 0),
        gap > cuts.delta_r,
        (raw.met_pt > cuts.met) | (cuts.met == 0),
        tagged.sum(axis=1) >= cuts.min_tags,
    ]
    if cuts.tagged_jet_pt:
        steps.append((tagged & (raw.jets.pt[:, used] > cuts.tagged_jet_pt)).any(axis=1))
    return steps


def _events(raw: RawEvents, lepton: dict[str, np.ndarray], rows: np.ndarray, least: int) -> Events:
    width = raw.jets.present[rows].sum(axis=1).max(initial=least)

    def take(values: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        return (values[rows] if values.ndim == 1 else values[rows, :width]).astype(dtype)

    def truth(values: np.ndarray | None, dtype: type = np.float64) -> np.ndarray | None:
        return None if values is None else take(values, dtype)

    leptons = {k: v[rows].astype(np.int32 if k == "id" else np.float64) for k, v in lepton.items()}
    mass = take(raw.jet_mass)
    return Events(
        event=raw.event[rows],
        weight=take(raw.weight),
        **lepton_fields(**leptons),
        met_pt=take(raw.met_pt),
        met_phi=wrap(take(raw.met_phi)),
        jet_pt=take(raw.jets.pt),
        jet_eta=take(raw.jets.eta),
        jet_phi=wrap(take(raw.jets.phi)),
        jet_mass=np.where(np.isfinite(mass), np.maximum(mass, 0), np.nan),
        jet_btag=take(raw.jet_btag) == 1,
        jet_role=truth(raw.jet_role, np.int8),
        jet_parton_energy=truth(raw.jet_parton_energy),
        pair_pt=truth(raw.pair_pt),
        true_mt=truth(raw.true_mt),
        true_decay=truth(raw.true_decay),
        jet_source=truth(raw.jet_source, np.int8),
        jet_flavour=truth(raw.jet_flavour, np.int8),
        jet_tag_score=truth(raw.jet_tag_score),
        run=None if raw.run is None else raw.run[rows],
        luminosity_block=None if raw.luminosity_block is None else raw.luminosity_block[rows],
        varied_weights=None if raw.varied_weights is None else raw.varied_weights[rows],
    )
