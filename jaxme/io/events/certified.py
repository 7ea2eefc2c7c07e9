"""Certified luminosity blocks, from a JSON file such as {"315257": [[1, 88], [91, 92]]}."""

import json
from pathlib import Path

import numpy as np

from jaxme.errors import InputError

_BLOCKS_PER_RUN = 2**32
_LARGEST_FILE = 2**26


def read_certified(name: str) -> np.ndarray:
    """(ranges, first or last), as run x 2^32 + block."""
    try:
        if Path(name).stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is above the limit of {_LARGEST_FILE >> 20} MB")
        runs = json.loads(Path(name).read_bytes())
        rows = np.array([(run, *pair) for run, pairs in runs.items() for pair in pairs], float)
        if not rows.size:
            raise ValueError("it has none")
        if not ((rows == rows.round()) & (rows >= 0) & (rows < 2**31)).all():
            raise ValueError("a run or a block is not a whole number")
        run, first, last = rows.astype(np.int64).T
        if (first > last).any():
            raise ValueError(f"a range of run {run[first > last][0]} ends before it begins")
    except OSError as error:
        raise InputError(f"input.require.certified: cannot read {name}: {error.strerror}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            f'{name} is not a list of certified blocks, such as {{"315257": [[1, 88]]}}: {error}'
        ) from None
    return np.column_stack([first, last]) + _BLOCKS_PER_RUN * run[:, None]


def is_certified(ranges: np.ndarray, run: np.ndarray, block: np.ndarray) -> np.ndarray:
    """If more ranges have begun than have ended. Both ends belong to a range."""
    place = _BLOCKS_PER_RUN * run + block
    begun = np.searchsorted(np.sort(ranges[:, 0]), place, side="right")
    return begun > np.searchsorted(np.sort(ranges[:, 1]), place, side="left")
