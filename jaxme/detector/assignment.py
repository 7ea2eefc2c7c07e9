"""An event with a jet named for each quark: the one record that kernels read."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.chains.tree import Chain, parent_of
from jaxme.detector.events import (
    B_ANTITOP,
    B_HAD,
    B_LEP,
    B_OTHER,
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

    leptons: tuple[Lepton, ...]  # of two, the positive one first, unless they are ``swapped``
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


class Objects(NamedTuple):
    """What the assignments of an event share, with one row per event. An absent jet has zeros."""

    leptons: tuple[Lepton, ...]
    charge: Any
    lepton_pt: Any  # (x, y) of them all
    met: Any
    jet_pt: Any
    jet_plane: Any  # (x, y)
    jet_energy: Any
    jet_direction: Any
    jet_abs_eta: Any
    jet_tagged: Any
    details: Any = None  # what the response adds


class Listing(NamedTuple):
    """Assignments by number: each one's event, and its jets there as (assignments, quarks).

    Its arrays are NumPy's on the host, and JAX's in a kernel.
    """

    objects: Objects
    owner: Any
    jets: Any
    swapped: Any = None  # where two leptons have unlike places: whether the negative one is first

    @property
    def xp(self) -> Any:
        return np if isinstance(self.jets, np.ndarray) else jnp

    def of_quarks(self, values: Any, stand_in: Any) -> Any:
        """From (events, jets, ...) to (assignments, quarks, ...)."""
        lost = (self.jets == LOST).reshape(*self.jets.shape, *(1,) * (values.ndim - 2))
        return self.xp.where(lost, stand_in, values[self.owner[:, None], self.jets])

    @property
    def taken(self) -> Any:
        """(assignments, jets): those that belong to a quark."""
        numbers = np.arange(self.objects.jet_pt.shape[1])[None]
        each = [column[:, None] == numbers for column in self.jets.T]
        return reduce(operator.or_, each or [self.owner[:, None] < 0 * numbers])

    @property
    def others(self) -> Any:
        return (self.objects.jet_pt > 0)[self.owner] & ~self.taken

    def total_pt(self, chosen: Any) -> Any:
        """(x, y) of the chosen jets."""
        return jet_sum(chosen[..., None] * self.objects.jet_plane[self.owner])


def jet_sum(values: Any) -> Any:
    """Over the second axis, jet by jet, so that a batch's padding cannot change the rounding."""
    return reduce(operator.add, (values[:, jet] for jet in range(values.shape[1])))


def plane_of(pt: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.stack([pt * np.cos(phi), pt * np.sin(phi)], axis=-1)


def direction_of(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.concatenate([plane_of(1 / np.cosh(eta), phi), np.tanh(eta)[..., None]], axis=-1)


def objects_of(events: Events) -> Objects:
    by_charge = np.argsort(lepton_columns(events, "id"), axis=1)
    codes, pt, eta, phi = (
        np.take_along_axis(lepton_columns(events, part), by_charge, axis=1).T
        for part in ("id", "pt", "eta", "phi")
    )
    jet_pt, jet_eta, jet_phi = map(np.nan_to_num, (events.jet_pt, events.jet_eta, events.jet_phi))
    return Objects(
        leptons=tuple(
            map(Lepton, map(channel_of, codes), pt * np.cosh(eta), direction_of(eta, phi))
        ),
        charge=-np.sign(codes[0]).astype(float),
        lepton_pt=plane_of(pt, phi).sum(axis=0),
        met=plane_of(events.met_pt, events.met_phi),
        jet_pt=jet_pt,
        jet_plane=plane_of(jet_pt, jet_phi),
        jet_energy=jet_pt * np.cosh(jet_eta),
        jet_direction=direction_of(jet_eta, jet_phi),
        jet_abs_eta=np.abs(jet_eta),
        jet_tagged=events.jet_btag.astype(bool),
    )


def read_assignments(listing: Listing) -> Assignment:
    objects, owner, jets, swapped = listing
    leptons = tuple(Lepton._make(part[owner] for part in each) for each in objects.leptons)
    charge = objects.charge[owner]
    if swapped is not None:
        leptons = jax.tree.map(lambda a, b: np.where(swapped, b.T, a.T).T, leptons, leptons[::-1])
        charge = np.where(swapped, -charge, charge)
    stand_in = direction_of(np.array(_STAND_IN_ETA), np.array(_STAND_IN_PHI))[None, None]
    return Assignment(
        leptons=leptons,
        charge=charge,
        lost=jets == LOST,
        jet_energy=listing.of_quarks(objects.jet_energy, _STAND_IN_PT),
        jet_direction=listing.of_quarks(objects.jet_direction, stand_in.astype(objects.met.dtype)),
        jet_abs_eta=listing.of_quarks(objects.jet_abs_eta, _STAND_IN_ETA),
        jet_tagged=listing.of_quarks(objects.jet_tagged, False),
        visible=listing.total_pt(listing.taken) + objects.lepton_pt[owner],
        extra=listing.total_pt(listing.others),
        met=objects.met[owner],
    )


def roles_of(chain: Chain) -> list[int]:
    """What ``jet_role`` calls each quark."""
    leptonic = iter([B_LEP] if sum(chain.beside_lepton) == 1 else [B_TOP, B_ANTITOP])
    roles = []
    for quark, is_b, beside in zip(chain.quarks, chain.is_b, chain.beside_lepton, strict=True):
        hadronic = B_HAD if parent_of(quark) in chain.tops else B_OTHER
        roles.append(LIGHT if not is_b else next(leptonic) if beside else hadronic)
    return roles
