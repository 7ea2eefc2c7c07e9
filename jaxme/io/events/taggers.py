"""From a tagger's column to tags: the user's rule, or else the tagger's usual working point."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxme.errors import InputError
from jaxme.io.events.tables import plain_name, run_together
from jaxme.settings.input import Input


class Tagger(NamedTuple):
    """A jet is tagged above a threshold. CMS has one per year, and the first is the default."""

    working_point: str
    thresholds: Mapping[str, float]


def _cms(thresholds: Mapping[str, float]) -> Tagger:
    return Tagger("medium", thresholds)


def _atlas(threshold: float) -> Tagger:
    return Tagger("70%", {"": threshold})


#: In order of preference. The values of 2016preVFP to 2018 are those of the Ultra Legacy samples.
CMS_TAGGERS = {
    "Jet_btagDeepFlavB": _cms(
        {"2018": 0.2783, "2016preVFP": 0.2598, "2016postVFP": 0.2489, "2017": 0.3040}
        | {"2022": 0.3086, "2022EE": 0.3196, "2023": 0.2431, "2023BPix": 0.2435}
    ),
    "Jet_btagDeepB": _cms(
        {"2018": 0.4168, "2016preVFP": 0.6001, "2016postVFP": 0.5847, "2017": 0.4506}
    ),
    "Jet_btagCSVV2": _cms({"2016": 0.8484, "2015": 0.800}),
    "Jet_btagPNetB": _cms({"2022": 0.245, "2022EE": 0.2605, "2023": 0.1917, "2023BPix": 0.1919}),
    "Jet_btagUParTAK4B": _cms({"2024": 0.1272}),
    "Jet_btagRobustParTAK4B": _cms({"2022": 0.4319, "2022EE": 0.4510, "2023BPix": 0.3494}),
}
#: The quantiles 1 to 5 stand for the working points of 100, 85, 77, 70 and 60%.
ATLAS_TAGGERS = {
    "jet_MV2c10": _atlas(0.8244273),
    "jet_MV1": _atlas(0.7892),
    "jet_btag_quantile": _atlas(3),
}


def _key(column: str) -> str:
    return run_together(plain_name(column))


_TAGGERS = {_key(name): it for name, it in (CMS_TAGGERS | ATLAS_TAGGERS).items()}


def chosen_tags(values: np.ndarray, settings: Input) -> np.ndarray | None:
    """The tags by ``input.tag_threshold`` or ``input.tag_bit``, or None if neither is set."""
    if not isinstance(settings.tag_threshold, str):
        return above(values, settings.tag_threshold)
    if not isinstance(settings.tag_bit, str):
        return bit(values, settings.tag_bit)
    return None


def above(values: np.ndarray, threshold: float) -> np.ndarray:
    """1 above the threshold and 0 below. NaN stays."""
    return np.where(np.isnan(values), np.nan, values > threshold)


def bit(values: np.ndarray, number: int) -> np.ndarray:
    """One bit of a mask, counted from 0. What cannot be a mask becomes NaN."""
    with np.errstate(invalid="ignore"):
        is_mask = (values >= 0) & (values % 1 == 0)
        return np.where(is_mask, values // 2**number % 2, np.nan)


def odd_values_note(column: str, values: np.ndarray, rule: str) -> list[str]:
    """A warning if a column of tags holds more than 0 and 1, and so was read by ``rule``."""
    if np.isin(values[np.isfinite(values)], (0, 1)).all():
        return []
    return [
        f"{column} has values other than 0 and 1, and {rule} was taken as a tag. If it is a bit "
        "mask, where bit 1 often means charm, set input.tag_bit; for grades, input.tag_threshold"
    ]


def has_year(column: str, year: int | str) -> bool:
    """Whether a tagger has a working point for ``input.year``. Without years it always has."""
    tagger = _TAGGERS.get(_key(column))
    return not tagger or year == "auto" or bool(tagger.thresholds.keys() & {"", str(year)})


def working_point(column: str, year: int | str) -> tuple[float, str] | None:
    """A known tagger's threshold, and what that threshold is."""
    if not (tagger := _TAGGERS.get(_key(column))):
        return None
    if not has_year(column, year):
        raise InputError(
            f"{column} has no working point for input.year = {year}, only for "
            f"{', '.join(sorted(tagger.thresholds))}. Choose one, or set input.tag_threshold."
        )
    period = str(year) if str(year) in tagger.thresholds else next(iter(tagger.thresholds))
    meaning = f"the {tagger.working_point} working point" + (f" of {period}" if period else "")
    if period and year == "auto":
        meaning += ", unless input.year names another"
    return tagger.thresholds[period], meaning


def is_placeholder(values: np.ndarray) -> bool:
    """Whether a column holds no tagger's output: nothing above zero, or one value throughout."""
    found = np.unique(values[np.isfinite(values)])
    return len(found) < 2 or found[-1] <= 0
