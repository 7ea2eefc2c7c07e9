"""Units and beams: converted where they are declared, refused where they look wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxme.detector.defects import MAX_PHI
from jaxme.detector.raw import Objects, RawEvents
from jaxme.errors import InputError
from jaxme.io.events.chunk import Beams
from jaxme.settings.input import Input
from jaxme.settings.physics import Collider

_PER_GEV = {"auto": 1.0, "GeV": 1.0, "MeV": 1000.0, "TeV": 0.001}
_ENERGIES = ("met_pt", "jet_mass", "jet_parton_energy", "lepton_parton_energy", "pair_pt")
# Bounds on a believable median pT, in GeV.
_LOWEST, _HIGHEST = 0.5, 3000.0
_BEAM_NAMES = {2212: "p", -2212: "pbar", 11: "e-", -11: "e+", 13: "mu-", -13: "mu+", 22: "photon"}


def convert_units(raw: RawEvents, energy_unit: str, angle_unit: str) -> RawEvents:
    """To GeV and radians."""
    scale, turn = _PER_GEV[energy_unit], np.pi / 180 if angle_unit == "deg" else 1.0

    def convert(objects: Objects) -> Objects:
        return replace(objects, pt=objects.pt / scale, phi=objects.phi * turn)

    changes: dict[str, Any] = {
        name: getattr(raw, name) / scale for name in _ENERGIES if getattr(raw, name) is not None
    }
    changes |= {"leptons": convert(raw.leptons), "jets": convert(raw.jets)}
    return replace(raw, met_phi=raw.met_phi * turn, **changes)


def check_units(source: str, raw: RawEvents, unit: str, settings: Input) -> None:
    """Refuse converted values whose bulk looks like another unit. One odd event never does."""
    leptons, jets = raw.leptons, raw.jets
    momenta = {"jet": jets.pt[jets.present], "lepton": leptons.pt[leptons.present]}
    for name, values in (momenta | {"missing": raw.met_pt}).items():
        values = values[np.isfinite(values) & (values > 0)]
        median = float(np.median(values)) if len(values) >= 3 else _LOWEST
        large = median > _HIGHEST and settings.energy_unit != "GeV"
        if large or (median < _LOWEST and name == "jet"):
            stored = median * _PER_GEV[unit]
            likely = "MeV" if stored > _HIGHEST else "TeV" if stored < _LOWEST else "GeV"
            raise InputError(
                f"{source}: the median {name} pT is {stored:.4g}, which looks like {likely}, not "
                f'{"GeV" if unit == "auto" else unit}. Set input.energy_unit = "{likely}"; '
                "it applies to every energy column."
            )
    angles = {"jet": jets.phi[jets.present], "lepton": leptons.phi[leptons.present]}
    for name, values in (angles | {"missing momentum": raw.met_phi}).items():
        size = np.abs(values[np.isfinite(values)])
        if len(size) >= 3 and np.mean((size > MAX_PHI) & (size <= 360)) > 0.5:
            raise InputError(
                f"{source}: the {name} phi reaches {size.max():.4g}, which looks like degrees. "
                'Set input.angle_unit = "deg"; it applies to every phi column.'
            )
    size = np.abs(angles["jet"][np.isfinite(angles["jet"])])
    if settings.angle_unit == "deg" and len(size) >= 12 and size.max() < np.radians(MAX_PHI):
        raise InputError(
            f"{source}: no jet phi is above 2 pi, which looks like radians. "
            'Set input.angle_unit = "rad".'
        )


def beam_mismatch(source: str, beams: Beams, collider: Collider) -> str:
    """How a file's beams differ from the configuration's, or the empty string."""
    kind = {(2212, 2212): "pp", (-2212, 2212): "ppbar"}.get((min(beams.ids), max(beams.ids)))
    energy = 2 * np.sqrt(abs(beams.energies[0] * beams.energies[1]))
    names = "".join(_BEAM_NAMES.get(code, f"({code})") for code in beams.ids)
    found = f"{source} has {kind or names} beams at {energy:g} GeV"
    escape = "set input.check_beams = false to read it regardless"
    if kind is None:
        return f"{found}, but only pp and ppbar collisions are modelled; {escape}."
    if not np.isclose(*beams.energies, rtol=1e-3):
        return f"{found} with unequal energies, which is not modelled; {escape}."
    if kind != collider.beams or not np.isclose(energy, collider.energy, rtol=1e-3):
        return (
            f"{found}, but the configuration has {collider.beams} at {collider.energy:g} GeV. "
            f'Set collider.beams = "{kind}" and collider.energy = {energy:g}, or {escape}.'
        )
    return ""


def turn_around(raw: RawEvents) -> RawEvents:
    """Rotate by pi about the x axis, which swaps the beams."""

    def turn(objects: Objects) -> Objects:
        return replace(objects, eta=-objects.eta, phi=-objects.phi)

    return replace(raw, leptons=turn(raw.leptons), jets=turn(raw.jets), met_phi=-raw.met_phi)
