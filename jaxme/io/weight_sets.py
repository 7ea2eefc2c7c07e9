"""Several weight files as one sample: the shards of a run, or runs on different events."""

import glob
import logging
from collections import defaultdict
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from jaxme.density.weights import Weights, repeat_warnings
from jaxme.errors import InputError
from jaxme.io.weights import Header, iter_weights, join_weights, read_header
from jaxme.settings import model_differences


class WeightSet(NamedTuple):
    """Files that have been checked to belong together, shards in order."""

    files: list[tuple[Path, Header]]

    def batches(self) -> Iterator[Weights]:
        """Every event, in batches that share the first file's normalisation."""
        for path, _ in self.files:
            yield from iter_weights(path, self.files[0][1])

    @property
    def warnings(self) -> list[str]:
        """What was reported when the events were read."""
        found = (text for _, header in self.files for text in header.provenance.get("warnings", []))
        return list(dict.fromkeys(found))


def _expand(source: Any) -> list[Path]:
    paths = []
    for item in [source] if isinstance(source, str | PathLike) else source:
        found = [] if Path(item).exists() else sorted(glob.glob(str(item)))
        paths += [Path(name) for name in found or [str(item)]]
    if not paths:
        raise InputError("no weight file was given")
    return paths


def open_weights(source: Any) -> WeightSet:
    """Check a path, a glob or a list of them. Refuses unlike, repeated and missing parts."""
    files = [(path, read_header(path)) for path in _expand(source)]
    runs = defaultdict(list)
    for number, (path, header) in enumerate(files):
        _check_alike(files[0], (path, header), "grid")
        runs[header.provenance.get("events_digest", number)].append((path, header))
    incomplete = [problem for run in runs.values() if (problem := _missing_shards(run))]
    if incomplete:
        other = " Shards belong together only if they were cut from the same events."
        raise InputError("; ".join(incomplete) + "." + other * (len(incomplete) > 1))
    return WeightSet([file for run in runs.values() for file in sorted(run, key=_shard)])


def read_weights(source: Any) -> Weights:
    """Load weight files, given as a path, a glob or a list of them, into memory."""
    weights = join_weights(open_weights(source).batches())
    for text in repeat_warnings([weights]):
        logging.getLogger("jaxme").warning(text)
    return weights


def _shard(file: tuple[Path, Header]) -> tuple[int, int]:
    index, count = file[1].provenance.get("shard", (1, 1))
    return index, count


def _check_alike(first: tuple[Path, Header], other: tuple[Path, Header], *sections: str) -> None:
    keys = model_differences(first[1].config, other[1].config, *sections)
    for name, default in (("functions", []), ("scale_jets", 1.0)):
        keys += [name] * (
            first[1].provenance.get(name, default) != other[1].provenance.get(name, default)
        )
    if keys:
        raise InputError(
            f"{first[0]} and {other[0]} cannot be fitted together: they differ in {', '.join(keys)}"
        )


def _missing_shards(run: list[tuple[Path, Header]]) -> str:
    seen: dict[int, Path] = {}
    count = _shard(run[0])[1]
    for file in run:
        index, total = _shard(file)
        if total != count:
            raise InputError(
                f"{run[0][0]} and {file[0]} repeat the same events, "
                f"cut into {count} and {total} shard(s)"
            )
        if index in seen:
            part = f"shard {index}/{count} of the same events" if count > 1 else "the same events"
            raise InputError(f"{seen[index]} and {file[0]} both hold {part}: one is repeated")
        _check_alike(run[0], file, "integration")
        seen[index] = file[0]
    missing = [f"{index}/{count}" for index in range(1, count + 1) if index not in seen]
    return f"the run of {run[0][0]} is missing shard(s) {', '.join(missing)}" if missing else ""
