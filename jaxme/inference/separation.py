"""How well a discriminant tells two samples apart."""

import numpy as np


def efficiencies(
    first: np.ndarray, second: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
) -> np.ndarray:
    """(2, cuts): the share of each sample above a cut, from 0 to 1. NaN counts as lowest."""
    values = np.nan_to_num(np.concatenate([first, second], dtype=float), nan=-np.inf)
    distinct, places = np.unique(-values, return_inverse=True)
    pairs = zip(np.split(places, [len(first)]), weights or (None, None), strict=True)
    sums = np.array([np.bincount(own, weight, len(distinct)) for own, weight in pairs]).cumsum(
        axis=1
    )
    return np.pad(sums / sums[:, -1:], ((0, 0), (1, 0)))


def area_under_curve(
    first: np.ndarray, second: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None = None
) -> float:
    """The chance that an event of the first lies above one of the second. A tie counts half."""
    kept, mistaken = efficiencies(first, second, weights)
    return float(((kept[1:] + kept[:-1]) / 2) @ np.diff(mistaken))
