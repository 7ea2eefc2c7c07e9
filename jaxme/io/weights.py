"""The weight file: Parquet, with everything else about the run in its metadata."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxme._version import __version__
from jaxme.blocks.choice import MOST_QUARKS
from jaxme.detector.events import VARIED_WEIGHT
from jaxme.detector.observables import summary_names
from jaxme.errors import InputError
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import as_path, check_version, refuse_input, replacing
from jaxme.io.identity import identity_from_dict, identity_to_dict
from jaxme.io.parquet import iter_batches, open_checked
from jaxme.processes.identity import Identity
from jaxme.processes.weights import (
    STORED_ASSIGNMENTS,
    Arrays,
    Header,
    Normalisation,
    Weights,
    columns_of,
    from_columns,
    header_of,
    sigmas_of,
)
from jaxme.settings.parameters import Parameter, has_shower_parameters, variations

#: Version 3 has its ratios on a thinned grid. A file without shower parameters is of version 2.
FORMAT_VERSION = 3
_OPTIONAL = ("run", "luminosity_block", "fingerprint", "origin", "true_mt")
_ROW_GROUP = 4096
_GROUP_BYTES = 2**25


def _metadata(header: Header) -> str:
    config = header.config
    places = {name: config.selection.all_channels.index(name) for name in config.selection.channels}
    normalisation = {
        process: {name: array[place].tolist() for name, place in places.items()}
        for process, array in sigmas_of(header).items()
    }
    return json.dumps(
        {
            "format_version": 3 if has_shower_parameters(header.parameters) else 2,
            "jaxme_version": __version__,
            "jax_version": jax.__version__,
            "mt": config.grid.mt_values,
            "kjes": config.grid.kjes_values,
            "parameters": [asdict(parameter) for parameter in header.parameters],
            "variations": variations(header.parameters),
            "seed": config.integration.seed,
            "normalisation": normalisation,
            "identity": identity_to_dict(header.identity),
            "provenance": dict(header.provenance),
            "config": config_to_dict(config),
        }
    )


def required_shapes(header: Header) -> dict[str, tuple[int, ...]]:
    """The columns that a file must have, with the shape of one event's entry."""
    shapes: dict[str, tuple[int, ...]] = {"event": (), "weight": (), "lepton_id": ()}
    if header.config.selection.lepton_count > 1:
        shapes["lepton2_id"] = ()
    for name, sigma in sigmas_of(header).items():
        if name.endswith("_variations"):
            shapes[name] = sigma.shape[1:]
        else:
            shapes |= {f"log_{name}": sigma.shape[1:], f"{name}_error": ()}
    return shapes | {"status": ()}


def to_table(columns: Arrays) -> pa.Table:
    """Arrays of more than one dimension become flat lists, m_t-major."""

    def convert(array: np.ndarray) -> pa.Array:
        if array.ndim == 1:
            return pa.array(array)
        offsets = np.arange(len(array) + 1, dtype=np.int32) * int(np.prod(array.shape[1:]))
        return pa.ListArray.from_arrays(offsets, array.ravel())

    return pa.table({name: convert(array) for name, array in columns.items()})


def write_tables(path: str | PathLike[str], header: Header, tables: Iterable[pa.Table]) -> None:
    """Write a weight file from tables of ``to_table``, at least one, without holding them all."""
    tables = iter(tables)
    pending = [next(tables)]
    schema = pending[0].schema.with_metadata({"jaxme": _metadata(header)})
    options = {"use_dictionary": ["status"], "write_page_checksum": True}
    with (
        replacing(path, weights=True) as temporary,
        pq.ParquetWriter(temporary, schema, **options) as writer,
    ):
        for table in tables:
            size = sum(part.nbytes for part in pending)
            if sum(map(len, pending)) >= _ROW_GROUP or size >= _GROUP_BYTES:
                writer.write_table(pa.concat_tables(pending))
                pending = []
            pending.append(table)
        writer.write_table(pa.concat_tables(pending))


def save_weights(weights: Weights, path: str | PathLike[str]) -> None:
    """Write weights that are in memory."""
    refuse_input(as_path("path", path), weights.provenance.get("inputs", ()))
    starts = range(0, max(len(weights), 1), 256)
    tables = [to_table(columns_of(weights[start : start + 256])) for start in starts]
    write_tables(path, header_of(weights), tables)


@contextmanager
def _opened(
    path: Path, columns: Sequence[str] = (), lengths: Mapping[str, int] | None = None
) -> Iterator[pq.ParquetFile]:
    try:
        with open_checked(path, columns, lengths) as file:
            yield file
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such weight file") from None
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(
            f"{path} is not a readable weight file from 'jaxme weights': {error}"
        ) from None


def read_header(path: Path) -> Header:
    """Read and check a weight file's metadata."""
    with _opened(path) as file:
        if b"jaxme" not in (file.schema_arrow.metadata or {}):
            raise ValueError("it has no 'jaxme' metadata. For an event file use 'jaxme measure'")
        table = json.loads(file.schema_arrow.metadata[b"jaxme"])
        check_version(table["format_version"], FORMAT_VERSION, str(path))
        header = _header(table if table["format_version"] > 1 else _from_version_1(table))
        names = file.schema_arrow.names
        if missing := [name for name in required_shapes(header) if name not in names]:
            raise ValueError(f"it has no column {', '.join(missing)}")
        return header


def _from_version_1(table: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no further parameters, and named its parton densities only."""
    identity = Identity(legacy_digests=tuple(table["provenance"].get("functions", ())))
    return table | {"parameters": [], "variations": [], "identity": identity_to_dict(identity)}


def _header(table: dict[str, Any]) -> Header:
    config = config_from_dict(table["config"])
    parameters = tuple(Parameter(**entry) for entry in table["parameters"])
    if not _same_rows(table["variations"], variations(parameters)):
        raise ValueError("its variations are not those of its parameters")
    channels = config.selection.all_channels
    sigmas = {}
    for name, by_channel in table["normalisation"].items():
        shape = np.shape(by_channel[config.selection.channels[0]])
        sigmas[name] = np.array(
            [by_channel.get(c, np.full(shape, np.nan)) for c in channels], float
        )
    grid = len(config.grid.mt_values), len(config.grid.kjes_values)
    signal = sigmas.pop("signal").reshape(len(channels), *grid)
    background = None
    if config.background.enabled:
        background = sigmas.pop("background")
        background = background.reshape(
            len(channels), *(grid if background.ndim == 3 else grid[1:])
        )
    identity = identity_from_dict(table["identity"])
    normalisation = Normalisation(signal, background)
    return Header(config, normalisation, identity, parameters, sigmas, table["provenance"])


def _same_rows(stored: list[dict[str, float]], expected: list[dict[str, float]]) -> bool:
    return len(stored) == len(expected) and all(
        one.keys() == other.keys() and all(math.isclose(one[k], other[k]) for k in one)
        for one, other in zip(stored, expected, strict=True)
    )


def iter_weights(path: Path, header: Header) -> Iterator[Weights]:
    """The file's rows, a few thousand at a time. An empty file gives one empty batch."""
    shapes = required_shapes(header) | dict.fromkeys(_OPTIONAL, ())
    shapes["summary"] = (len(summary_names(header.config)),)
    with _opened(path) as file:
        shapes |= {name: () for name in file.schema_arrow.names if name.startswith(VARIED_WEIGHT)}
        width = STORED_ASSIGNMENTS if "assignment_jets" in file.schema_arrow.names else 12
    shapes["log_assignments"] = (width, *shapes["log_signal"])
    shapes["assignment_jets"] = (width, MOST_QUARKS)
    lengths = {name: math.prod(shape) for name, shape in shapes.items() if shape}
    with _opened(path, list(shapes), lengths) as file:
        names = [name for name in shapes if name in file.schema_arrow.names]
        empty = [pa.RecordBatch.from_pylist([], file.schema_arrow)]
        for batch in iter_batches(file, _ROW_GROUP, names) if file.metadata.num_rows else empty:
            columns = {}
            for name in names:
                flat = batch[name].flatten() if shapes[name] else batch[name]
                shape = shapes[name]
                if name == "assignment_jets":  # It has one entry for each of the signal's quarks.
                    shape = width, len(flat) // (width * len(batch) or 1)
                columns[name] = _to_numpy(flat).reshape(len(batch), *shape)
            if not np.isfinite(columns["weight"]).all():
                raise ValueError("an event's weight is not a number")
            yield from_columns(header, columns)


def _to_numpy(array: pa.Array) -> np.ndarray:
    """Rows that hold the same text share one string."""
    if isinstance(array, pa.DictionaryArray):
        return array.dictionary.to_numpy(zero_copy_only=False)[array.indices.to_numpy()]
    return array.to_numpy(zero_copy_only=False)


def count_statuses(path: Path) -> dict[str, int]:
    """How many of the file's events have each status."""
    counts: Counter[str] = Counter()
    with _opened(path, ["status"]) as file:
        for batch in iter_batches(file, _ROW_GROUP, ["status"]):
            counts.update(_to_numpy(batch["status"]))
    return dict(counts)
