"""From an analysis's samples to its ``Controls``."""

import numpy as np

from jaxme.analysis.calibrating import Ingredients
from jaxme.analysis.composition import mixed
from jaxme.analysis.controls import Controls, Seen, compare
from jaxme.analysis.expectation import Expected, expect
from jaxme.analysis.features import CONTROLS, OF_MASSES
from jaxme.analysis.patch import Patch
from jaxme.analysis.variations import Varier, portion_of, portion_with_masses
from jaxme.inference.effective import effective_size
from jaxme.inference.result import Result, vectors_of
from jaxme.settings.parameters import JET_MASS_SCALE

_MASS_STEP = 0.03


def _slope_in_masses(varier: Varier, given: Ingredients, patch: Patch) -> np.ndarray:
    """Of ``Expected.value``, by a factor on every jet's mass."""
    values = []
    for factor in (1 + _MASS_STEP, 1 - _MASS_STEP):
        portions = {
            name: portion_with_masses(patch, pool.nominal, varier.stores.whole, factor)
            for name, pool in varier.samples.nominal.items()
        }
        values.append(expect(patch, mixed(portions, given.yields), fitted=False).value)
    return (values[0] - values[1]) / (2 * _MASS_STEP)


def controls_of(
    varier: Varier, given: Ingredients, patch: Patch, nominal: Expected, fit: Result
) -> Controls:
    """``fit`` is the data's, calibrated."""
    store, points, plan = varier.stores.whole, {}, varier.plan
    for truth, samples in given.points.items():
        if len(truth) == 2:  # The further parameters are nominal.
            portions = {name: portion_of(patch, each, store) for name, each in samples.items()}
            points[truth] = expect(patch, mixed(portions, given.yields), fitted=False)

    values = vectors_of(fit).values - [0, 0, *(each.nominal for each in patch.space.parameters)]
    factor, slopes = 1.0, nominal.slopes.copy()
    if JET_MASS_SCALE in patch.space.names:
        # It is undone in the data, which is exact however far it is from 1.
        place = patch.space.names.index(JET_MASS_SCALE)
        factor, values[place] = 1 / (1 + values[place]), 0
        slopes[:, place] = _slope_in_masses(varier, given, patch)
    data = portion_with_masses(patch, varier.samples.data.nominal, store, factor)
    total = data.weight.sum()
    seen = Seen(values, data.weight @ data.controls / total, data.weight @ data.weight / total)

    # The jets' masses are trusted only if their uncertainty is fitted or listed.
    wanted = np.ones(len(seen.means), bool)
    listed = any(each.changes_masses for each in plan.systematics)
    wanted[-OF_MASSES:] = listed or JET_MASS_SCALE in patch.space.names
    weight = np.concatenate([each.weight for each in mixed(varier.nominal, given.yields).values()])
    checked, nominal = CONTROLS[plan.config.selection.lepton_count], nominal._replace(slopes=slopes)
    return compare(points, nominal, seen, wanted, checked, effective_size(weight))
