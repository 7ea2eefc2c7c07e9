"""A drawn showered event as it is measured, for each lepton flavour and each k."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists, Observed, columns_of, passes_kinematics
from jaxme.detector.assignment import roles_of
from jaxme.detector.events import NO_ROLE
from jaxme.detector.parts.leptons import measure_leptons
from jaxme.detector.response import Response, Trial
from jaxme.detector.showers import fsr, missing, quarks
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.draw import Drawn, total_pt
from jaxme.detector.showers.reading import Reading
from jaxme.detector.tagging import passes_tags
from jaxme.physics.vectors import FourVector, add, scale, transverse
from jaxme.qmc.fusion import pin
from jaxme.settings.parameters import FSR


def _reading(event: Drawn, true: Sequence[FourVector], lepton_pt: Sequence[Array]) -> Reading:
    """In the event's true assignment. With k undone, nothing in it depends on k."""
    count = len(event.displaced)
    found = event.present[:count].astype(event.pt.dtype)
    pt = jnp.where(event.present, event.pt, 0)

    def in_order(values: Array) -> list[Array]:
        """The b quarks, and then any light ones with the harder first."""
        if count == 2:
            return list(values[:2])
        return [*values[:2], *jnp.where((pt[3] > pt[2])[None], values[3:1:-1], values[2:4])]

    parts = jnp.cosh(event.eta), jnp.cos(event.phi), jnp.sin(event.phi), jnp.sinh(event.eta)
    momenta = pin([jnp.where(event.present, pt * part, 0) for part in parts])
    is_hardest = pt[count:] == pt[count:].max(axis=0, keepdims=True, initial=0)
    leptons = [scale(seen / transverse(p), p) for p, seen in zip(true, lepton_pt, strict=True)]
    before, after = add(*true), add(*leptons)
    near_count = event.near.sum(axis=0).astype(pt.dtype)
    return pin(
        Reading(
            leptons=leptons,
            missing=(event.missing[0] + before.x - after.x, event.missing[1] + before.y - after.y),
            jets=[FourVector(*jet) for jet in zip(*map(in_order, momenta), strict=True)],
            found=in_order(found),
            log_mass=in_order(event.log_mass),
            companion=in_order(event.companion),
            tagged=in_order(found * event.tagged[:count]),
            near_count=near_count,
            far_count=event.present[count:].sum(axis=0).astype(pt.dtype) - near_count,
            radiated_pt=pt[count:].sum(axis=0),
            radiated=(momenta[1][count:].sum(axis=0), momenta[2][count:].sum(axis=0)),
            hardest=FourVector(*((is_hardest * part[count:]).sum(axis=0) for part in momenta)),
        )
    )


def observe(response: Response, trial: Trial, event: Drawn) -> Observed:
    """Measure the leptons, multiply the quarks' jets by k, and apply the selection."""
    model, chain, kjes = response.model, response.chain, trial.kjes
    cuts, count = model.config.selection, len(chain.quarks)
    leptons = event.decay.of(chain.legs("lepton"))
    seen, lepton_pt = measure_leptons(model, leptons, trial.flavours, event.u_leptons)
    scales = [kjes * model.flavour_scale(is_b) for is_b in chain.is_b]
    jet_pt = [*(k * pt for k, pt in zip(scales, event.pt, strict=False)), *event.pt[count:]]

    # Radiation is drawn as measured, and the quarks' jets at k = 1.
    groups = np.flatnonzero(chain.is_b), np.flatnonzero(~np.array(chain.is_b)), slice(count, None)
    b, light, extra = pin([total_pt(event.present[g], event.pt[g], event.phi[g]) for g in groups])
    true = add(*leptons)
    balance = [event.missing[i] + true[1 + i] + b[i] + light[i] + extra[i] / kjes for i in range(2)]
    b_scale = kjes * model.flavour_scale(True)
    x, y = (balance[i] - lepton_pt[i] - b_scale * b[i] - kjes * light[i] - extra[i] for i in (0, 1))
    jets = JetLists(event.present, jet_pt, event.eta, event.phi, event.tagged)
    passed = passes_kinematics(cuts, seen, jets, (x, y))
    passed &= passes_tags(cuts, list(event.tagged & event.present), jet_pt)

    floor, odds, power = event.loss
    weight = event.weight * quarks.lost_weight(floor, odds * jnp.exp(power * jnp.log(kjes)))
    if chain.is_top_pair:
        reading = _reading(event, leptons, [each.pt for each in seen])
    if response.corrected:
        clean, rough = correction(model.config, reading, trial.mt)
        weight *= pin(jnp.where(event.displaced.any(axis=0), rough, clean))
    if FSR in model.values and chain.is_top_pair:
        weight *= pin(jnp.exp(model.values[FSR] * pin(fsr.slope(model.config, reading, trial.mt))))
    imbalance = balance[0] ** 2 + balance[1] ** 2
    weight = pin(weight * missing.balance_weight(imbalance, event.balance_scale))

    roles = roles_of(chain)
    truth = {
        "jet_log_mass": list(event.log_mass),
        "jet_source": roles,
        "jet_role": [jnp.where(event.displaced[i], NO_ROLE, role) for i, role in enumerate(roles)],
        "jet_flavour": list(event.flavour),
        "jet_parton_energy": [p.e for p in event.decay.of(chain.quarks)],
        "lepton_parton_energy": [p.e for p in leptons],
        "pair": event.pair,
        # For the fit of the rates:
        "deviate": list(event.deviate),
        "near": [event.near.sum(axis=0)],
        "odds_to_pass": [odds],
        "balance_squared": [imbalance],
    }
    return Observed(jnp.where(passed, weight, 0), columns_of(seen, jets, (x, y)) | truth)
