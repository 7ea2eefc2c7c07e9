"""The simulation at each true point: the signal samples, and the nominal ones at other scales."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxme.analysis.plan import SIGNAL, Plan
from jaxme.analysis.pools import Pool, Selected, rescaled
from jaxme.analysis.samples import Samples
from jaxme.settings import Config

#: The true (m_t, k), with any parameter's name and value
Point = tuple[Any, ...]
#: By point, and then by sample
Points = dict[Point, dict[str, Selected]]
_SCALE_STEP = 0.05
#: The samples in k need only give a slope. They take a quarter of the events, or at least so many.
_LEAST_SCALED = {True: 2000, False: 700}


def _at_other_scales(
    plan: Plan, samples: Samples, config: Config, name: str, pool: Pool
) -> Iterator[tuple[Point, Selected]]:
    scales = config.grid.kjes_values
    step = min(_SCALE_STEP, (1 - scales[0]) / 2, (scales[-1] - 1) / 2)
    share = max(0.25, _LEAST_SCALED[name == SIGNAL] / samples.nominal[name].effective)
    for kjes in (round(1 - step, 6), round(1 + step, 6)):
        yield (plan.nominal_mass, kjes), rescaled(pool, config, kjes, share)


def nominal_pools(samples: Samples, index: int, slices: int) -> dict[str, Pool]:
    """In one of so many slices."""
    return {name: sample.pool(index, slices) for name, sample in samples.nominal.items()}


def points_in_slice(
    plan: Plan, samples: Samples, config: Config, pools: Mapping[str, Pool], *place: int
) -> Points:
    """``pools`` are the ``nominal_pools`` at that ``place``."""
    nominal = {name: pool.nominal for name, pool in pools.items()}
    points = {
        key: nominal | {SIGNAL: sample.selected(*place)} for key, sample in samples.signals.items()
    }
    for name, pool in pools.items():
        for point, selected in _at_other_scales(plan, samples, config, name, pool):
            points.setdefault(point, {})[name] = selected
    return points


def all_events(
    plan: Plan, samples: Samples, config: Config
) -> Iterator[tuple[Point, str, Selected]]:
    """Those of all points, bucket by bucket. The backgrounds come only with the nominal mass."""
    for key, sample in samples.signals.items():
        if sample is not samples.nominal[SIGNAL]:
            yield from ((key, SIGNAL, selected) for selected in sample.selections())
    for name, sample in samples.nominal.items():
        for pool in sample.pools():
            yield (plan.nominal_mass, 1.0), name, pool.nominal
            for point, selected in _at_other_scales(plan, samples, config, name, pool):
                yield point, name, selected
