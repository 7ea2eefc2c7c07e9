"""From an analysis's samples to its ``Controls``."""

from collections.abc import Mapping

import numpy as np

from jaxme.analysis.controls import Controls, Seen, compare
from jaxme.analysis.evaluation import Evaluation, Slices
from jaxme.analysis.features import CONTROLS, OF_MASSES
from jaxme.analysis.variations import portion_with_masses
from jaxme.inference.result import Result, vectors_of
from jaxme.settings.parameters import JET_MASS_SCALE


def _seen(slices: Slices, values: np.ndarray, mass_factor: float) -> Seen:
    total, squares, sums = 0.0, 0.0, []
    for selected in slices.samples.data.selections():
        data = portion_with_masses(slices.patch, selected, slices.stores.whole, mass_factor)
        total += data.weight.sum()
        squares += data.weight @ data.weight
        sums.append(data.weight @ data.controls)
    return Seen(values, np.sum(sums, axis=0) / total, squares / total)


def controls_of(
    slices: Slices, found: Evaluation, yields: Mapping[str, float], fit: Result
) -> Controls:
    """``fit`` is the data's, calibrated."""
    plan, space = slices.plan, slices.patch.space
    values = vectors_of(fit).values - [0, 0, *(each.nominal for each in space.parameters)]
    factor, slopes = 1.0, found.nominal.slopes.copy()
    if JET_MASS_SCALE in space.names:
        # It is undone in the data, which is exact however far it is from 1.
        place = space.names.index(JET_MASS_SCALE)
        factor, values[place] = 1 / (1 + values[place]), 0
        slopes[:, place] = found.by_jet_masses
    seen = _seen(slices, values, factor)

    # The jets' masses are trusted only if their uncertainty is fitted or listed.
    wanted = np.ones(len(seen.means), bool)
    listed = any(each.changes_masses for each in plan.systematics)
    wanted[-OF_MASSES:] = listed or JET_MASS_SCALE in space.names
    squares = sum(n**2 / slices.samples.nominal[name].effective for name, n in yields.items())
    checked = CONTROLS[plan.config.selection.lepton_count]
    nominal, events = found.nominal._replace(slopes=slopes), sum(yields.values()) ** 2 / squares
    return compare(found.points, nominal, seen, wanted, checked, events)
