"""The truth columns, from a generator's record: NanoAOD's GenPart, or Delphes's Particle.

A pruned record keeps the mothers' indices of the full one, so they may point nowhere. But two
particles of one decay still share theirs. So a top's decay is a W and a down-type quark of one
mother, and that W's decay is the next weak doublet of one mother and of its charge. Quarks must be
of the hard process or name the W as their mother, since hadrons decay to quarks too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxme.detector.events import (
    B_ANTITOP,
    B_HAD,
    B_LEP,
    B_TOP,
    LIGHT,
    NO_ROLE,
    NO_TOP_PAIR,
    ONE_LEPTON,
    ONLY_JETS,
    TWO_LEPTONS,
    WITH_TAU,
)
from jaxme.detector.matching import NO_QUARK, ROLE_RADIUS, gaps_between, match_jets
from jaxme.detector.raw import Objects, RawEvents
from jaxme.io.events import cells
from jaxme.io.events.chunk import LEPTON_JET_RADIUS
from jaxme.io.events.lookup import UNNUMBERED, Lookup
from jaxme.io.events.tables import Batch

#: The code, status, mother, pT, eta, phi and mass
_COLUMNS = (
    [
        f"GenPart_{each}"
        for each in ["pdgId", "status", "genPartIdxMother", "pt", "eta", "phi", "mass"]
    ],
    [f"Particle.{each}" for each in ["PID", "Status", "M1", "PT", "Eta", "Phi", "Mass"]],
)
#: What a W+ decays to. A W- gives the opposite codes.
_UP_QUARKS, _DOWN_QUARKS = (2, 4), (-1, -3, -5)
_NEUTRINOS, _LEPTONS = (12, 14, 16), (-11, -13, -15)
_TAU, _W = 15, 24
#: Of the hard process's products, in Pythia 6 and in Pythia 8
_HARD = (3, 23)
_ABSENT = -1


class Record(NamedTuple):
    """The particles of a batch's events, end to end."""

    row: np.ndarray
    code: np.ndarray
    is_hard: np.ndarray
    family: np.ndarray  # the same for particles of one event and one mother
    pt: np.ndarray
    eta: np.ndarray
    phi: np.ndarray
    mass: np.ndarray


def record_columns(lookup: Lookup) -> list[str]:
    """Those of the source's record, if it has a whole one."""
    for names in _COLUMNS:
        found = [lookup.find(name).get(UNNUMBERED, "") for name in names]
        if all(found):
            return found
    return []


def _read(batch: Batch, columns: list[str]) -> Record:
    """Only quarks, leptons and W bosons, which are few of a full record."""
    counts, (code, status, mother, *momentum) = cells.particles(batch, columns)
    ends = np.cumsum(counts)
    kept = np.flatnonzero((np.abs(code) <= max(_NEUTRINOS)) | (np.abs(code) == _W))
    row, mother = np.searchsorted(ends, kept, side="right"), mother[kept].astype(np.int64)
    is_linked = (mother >= 0) & (mother < counts[row])
    mother_code = code[np.where(is_linked, ends[row] - counts[row] + mother, kept)]
    is_hard = np.isin(np.abs(status[kept]), _HARD) | (is_linked & (np.abs(mother_code) == _W))
    family = np.where(mother >= 0, (row << 32) + mother, -1 - kept)
    return Record(row, code[kept], is_hard, family, *(x[kept].astype(float) for x in momentum))


def _first_pair(record: Record, one: np.ndarray, other: np.ndarray, events: int) -> np.ndarray:
    """(2, events): each one's first two particles of one mother, and of these two kinds."""
    ones, others = np.flatnonzero(one), np.flatnonzero(other)
    _, i, j = np.intersect1d(record.family[ones], record.family[others], return_indices=True)
    pairs = np.array([ones[i], others[j]])[:, np.argsort(ones[i])]
    rows, first = np.unique(record.row[pairs[0]], return_index=True)
    found = np.full((2, events), _ABSENT)
    found[:, rows] = pairs[:, first]
    return found


def _decay(record: Record, sign: int, events: int) -> np.ndarray:
    """(4, events): the W and the b of the top or antitop, and the W's up- and down-type fermion."""
    code = sign * record.code
    w, b = _first_pair(record, code == _W, np.isin(-code, _DOWN_QUARKS), events)
    is_later = np.arange(len(code)) > w[record.row]
    up = np.isin(code, _NEUTRINOS) | (np.isin(code, _UP_QUARKS) & record.is_hard)
    down = np.isin(code, _LEPTONS) | (np.isin(code, _DOWN_QUARKS) & record.is_hard)
    return np.array([w, b, *_first_pair(record, up & is_later, down & is_later, events)])


def with_truth(raw: RawEvents, batch: Batch, columns: list[str]) -> RawEvents:
    """Roles are given only to top pairs with one or two electrons or muons, and no tau."""
    record = _read(batch, columns)
    # Each as (events, top or antitop)
    w, b, up, down = places = np.stack([_decay(record, s, len(raw)) for s in (1, -1)], axis=2)

    def of(values: np.ndarray, place: np.ndarray) -> np.ndarray:
        return np.append(values, np.nan)[place]  # _ABSENT gets the NaN.

    def objects(place: np.ndarray, present: np.ndarray) -> Objects:
        return Objects(present, *(of(x, place) for x in (record.pt, record.eta, record.phi)))

    codes = of(record.code, down)
    is_lepton = np.isin(np.abs(codes), np.abs(_LEPTONS))
    decay = np.array([ONLY_JETS, ONE_LEPTON, TWO_LEPTONS])[is_lepton.sum(axis=1)]
    decay[(np.abs(codes) == _TAU).any(axis=1)] = WITH_TAU
    decay[(places == _ABSENT).any(axis=(0, 2))] = NO_TOP_PAIR
    is_modelled = np.isin(decay, (ONE_LEPTON, TWO_LEPTONS))[:, None]

    quarks = np.hstack([b, up, down])
    of_b = np.where(
        decay[:, None] == ONE_LEPTON, np.where(is_lepton, B_LEP, B_HAD), [B_TOP, B_ANTITOP]
    )
    roles = np.hstack([of_b, *[np.where(is_lepton, NO_ROLE, LIGHT)] * 2]) * is_modelled
    leptons = objects(down, is_lepton & is_modelled)
    # NanoAOD lists a lepton among the jets too.
    is_apart = gaps_between(raw.jets, leptons).min(axis=2) > LEPTON_JET_RADIUS
    jets = replace(raw.jets, present=raw.jets.present & is_apart)
    match = match_jets(jets, objects(quarks, roles != NO_ROLE))
    is_matched = match.quark != NO_QUARK
    source = np.where(is_matched, np.take_along_axis(roles, match.quark, axis=1), NO_ROLE)
    jet_quark = np.where(is_matched, np.take_along_axis(quarks, match.quark, axis=1), _ABSENT)

    is_same = gaps_between(raw.leptons, leptons) < ROLE_RADIUS
    is_same &= raw.lepton_id[..., None] == codes[:, None]
    true_lepton = np.where(is_same, down[:, None], _ABSENT).max(axis=2)
    energy = np.hypot(record.pt * np.cosh(record.eta), record.mass)
    pair = of(record.pt * np.exp(1j * record.phi), np.hstack([w, b])).sum(axis=1)
    return replace(
        raw,
        jet_source=source.astype(np.int8),
        jet_role=np.where(match.has_role, source, NO_ROLE).astype(np.int8),
        jet_parton_energy=of(energy, jet_quark),
        lepton_parton_energy=of(energy, true_lepton),
        pair_pt=np.abs(pair),
        true_decay=decay.astype(float),
    )
