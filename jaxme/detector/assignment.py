"""An event with a jet named for each quark: the one record that kernels read."""

from typing import Any, NamedTuple

import numpy as np

from jaxme.chains.tree import Chain
from jaxme.detector.events import (
    B_ANTITOP,
    B_HAD,
    B_LEP,
    B_TOP,
    LIGHT,
    Events,
    channel_of,
    lepton_columns,
)

#: In place of a jet's number, for a quark that has none
LOST = -1
#: Such a quark has these in place of a jet's. No result depends on them.
_STAND_IN_PT, _STAND_IN_ETA, _STAND_IN_PHI = 40.0, 0.123, 0.456


class Lepton(NamedTuple):
    flavour: Any  # 0 for an electron and 1 for a muon
    energy: Any
    direction: Any


class Assignment(NamedTuple):
    """On the host every array has a first axis over assignments. Jets follow ``Chain.quarks``."""

    leptons: tuple[Lepton, ...]  # of two, the positive one first
    charge: Any  # of the first
    lost: Any
    jet_energy: Any
    jet_direction: Any  # unit three-vectors
    jet_abs_eta: Any
    jet_tagged: Any
    visible: Any  # (x, y) of the leptons and of these jets
    extra: Any  # the same of all other jets
    met: Any
    details: Any = None  # what the response or the process adds on the host
    prepared: Any = None  # what the response adds on the device

    @property
    def balance(self) -> Any:
        """(x, y) of the missing momentum, the leptons and all jets together."""
        return self.met + self.visible + self.extra


class Listing(NamedTuple):
    """Assignments by number: each one's event, and its jets there as (assignments, quarks)."""

    events: Events
    owner: np.ndarray
    jets: np.ndarray

    def of_quarks(self, values: np.ndarray, stand_in: Any) -> np.ndarray:
        """From (events, jets) to (assignments, quarks)."""
        return np.where(self.jets == LOST, stand_in, values[self.owner[:, None], self.jets])

    @property
    def taken(self) -> np.ndarray:
        """(assignments, jets): those that belong to a quark."""
        return (self.jets[:, :, None] == np.arange(self.events.jet_pt.shape[1])).any(axis=1)

    @property
    def others(self) -> np.ndarray:
        return np.isfinite(self.events.jet_pt)[self.owner] & ~self.taken

    def total_pt(self, chosen: np.ndarray) -> np.ndarray:
        """Jet by jet, so that a batch's padding cannot change the rounding."""
        planes = plane_of(self.events.jet_pt, self.events.jet_phi)[self.owner]
        return np.where(chosen[..., None], planes, 0).cumsum(axis=1)[:, -1]


def plane_of(pt: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.stack([pt * np.cos(phi), pt * np.sin(phi)], axis=-1)


def direction_of(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.concatenate([plane_of(1 / np.cosh(eta), phi), np.tanh(eta)[..., None]], axis=-1)


def read_assignments(listing: Listing) -> Assignment:
    events, owner, jets = listing
    by_charge = np.argsort(lepton_columns(events, "id"), axis=1)
    codes, pt, eta, phi = (
        np.take_along_axis(lepton_columns(events, part), by_charge, axis=1)[owner].T
        for part in ("id", "pt", "eta", "phi")
    )
    flavours = map(channel_of, codes)
    jet_eta = listing.of_quarks(events.jet_eta, _STAND_IN_ETA)
    return Assignment(
        leptons=tuple(map(Lepton, flavours, pt * np.cosh(eta), direction_of(eta, phi))),
        charge=-np.sign(codes[0]).astype(float),
        lost=jets == LOST,
        jet_energy=listing.of_quarks(events.jet_pt, _STAND_IN_PT) * np.cosh(jet_eta),
        jet_direction=direction_of(jet_eta, listing.of_quarks(events.jet_phi, _STAND_IN_PHI)),
        jet_abs_eta=np.abs(jet_eta),
        jet_tagged=listing.of_quarks(events.jet_btag.astype(bool), False),
        visible=listing.total_pt(listing.taken) + plane_of(pt, phi).sum(axis=0),
        extra=listing.total_pt(listing.others),
        met=plane_of(events.met_pt, events.met_phi)[owner],
    )


def roles_of(chain: Chain) -> list[int]:
    """What ``jet_role`` calls each quark."""
    leptonic = iter([B_LEP] if len(chain.legs("lepton")) == 1 else [B_TOP, B_ANTITOP])
    kinds = zip(chain.is_b, chain.beside_lepton, strict=True)
    return [LIGHT if not is_b else next(leptonic) if beside else B_HAD for is_b, beside in kinds]
