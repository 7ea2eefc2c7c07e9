"""Several weight files as one sample: the shards of a run, or runs on different events."""

import glob
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from jaxme.checks import require_type
from jaxme.errors import InputError
from jaxme.io.weights import iter_weights, read_header
from jaxme.processes.weights import Header, Weights, columns_of, from_columns, header_of, obstacles

WeightSource = Weights | str | PathLike[str] | Sequence["WeightSource"]


class Part(NamedTuple):
    """A weight file, or weights in memory."""

    name: str
    header: Header
    source: Path | Weights

    @property
    def shard(self) -> tuple[int, int]:
        index, count = self.header.provenance.get("shard", (1, 1))
        return index, count


class WeightSet(NamedTuple):
    """Parts that have been checked to belong together, shards in order."""

    parts: list[Part]

    def batches(self) -> Iterator[Weights]:
        """Every event, in batches that share the first part's normalisation."""
        header = self.parts[0].header
        for part in self.parts:
            if isinstance(part.source, Weights):
                yield from_columns(header, columns_of(part.source))
            else:
                yield from iter_weights(part.source, header)

    def load(self) -> Weights:
        """All the events in memory. They are no longer a shard of anything."""
        if len(self.parts) == 1 and isinstance(self.parts[0].source, Weights):
            return self.parts[0].source
        joined = Weights.join(self.batches())
        provenance = dict(joined.provenance)
        for key in ("inputs", "warnings", "jax_versions"):
            provenance[key] = self._all(key)
        for key in ("shard", "events_digest"):
            provenance.pop(key, None)
        return from_columns(header_of(joined)._replace(provenance=provenance), columns_of(joined))

    def _all(self, key: str) -> list[str]:
        entries = (entry for part in self.parts for entry in part.header.provenance.get(key, ()))
        return list(dict.fromkeys(entries))

    @property
    def warnings(self) -> list[str]:
        """What was reported when the events were read."""
        return self._all("warnings")


def _parts(source: WeightSource) -> Iterator[Part]:
    if isinstance(source, Weights):
        yield Part("the weights in memory", header_of(source), source)
    elif isinstance(source, str | PathLike):
        found = [] if Path(source).exists() else sorted(glob.glob(str(source)))
        for path in map(Path, found or [str(source)]):
            yield Part(str(path), read_header(path), path)
    else:
        wanted = "Weights, a weight file, a glob or a list of these"
        require_type("weights", None if hasattr(source, "keys") else source, Iterable, wanted)
        for item in source:
            yield from _parts(item)


def open_weights(source: WeightSource) -> WeightSet:
    """Check the parts of a sample. Refuses unlike, repeated and missing ones."""
    parts = list(_parts(source))
    if not parts:
        raise InputError("no weight file was given")
    runs = defaultdict(list)
    for number, part in enumerate(parts):
        _check_alike(parts[0], part)
        runs[part.header.provenance.get("events_digest", number)].append(part)
    incomplete = [problem for run in runs.values() if (problem := _missing_shards(run))]
    if incomplete:
        other = " Shards belong together only if they were cut from the same events."
        raise InputError("; ".join(incomplete) + "." + (other if len(incomplete) > 1 else ""))
    return WeightSet([part for run in runs.values() for part in sorted(run, key=lambda p: p.shard)])


def _check_alike(first: Part, other: Part, *sections: str) -> None:
    if keys := obstacles(first.header, other.header, *sections):
        raise InputError(
            f"{first.name} and {other.name} cannot be fitted together: they differ in "
            f"{', '.join(keys)}"
        )


def _missing_shards(run: list[Part]) -> str:
    seen: dict[int, str] = {}
    count = run[0].shard[1]
    for part in run:
        index, total = part.shard
        if total != count:
            raise InputError(
                f"{run[0].name} and {part.name} repeat the same events, "
                f"cut into {count} and {total} shard(s)"
            )
        if index in seen:
            what = f"shard {index}/{count} of the same events" if count > 1 else "the same events"
            raise InputError(f"{seen[index]} and {part.name} both hold {what}: one is repeated")
        _check_alike(run[0], part, "integration")
        seen[index] = part.name
    missing = [f"{index}/{count}" for index in range(1, count + 1) if index not in seen]
    return f"the run of {run[0].name} is missing shard(s) {', '.join(missing)}" if missing else ""
