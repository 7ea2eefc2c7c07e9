"""The weight file: Parquet, with everything else about the run in its metadata."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxme._version import __version__
from jaxme.density.weights import Columns, Normalisation, Weights, columns_of, join_columns
from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import check_version, replacing
from jaxme.settings import Config

FORMAT_VERSION = 1
_REQUIRED = ("event", "weight", "lepton_id", "log_signal", "signal_error", "status")
_BACKGROUND = ("log_background", "background_error")
_ROW_GROUP = 4096


class Header(NamedTuple):
    """A weight file's metadata."""

    config: Config
    normalisation: Normalisation
    #: ``inputs``, ``events_digest``, ``scale_jets``, ``shard``, ``functions`` and ``warnings``
    provenance: dict[str, Any]


def _metadata(header: Header) -> str:
    config = header.config
    normalisation = {
        process: {name: array[CHANNELS.index(name)].tolist() for name in config.selection.leptons}
        for process, array in header.normalisation._asdict().items()
        if array is not None
    }
    return json.dumps(
        {
            "format_version": FORMAT_VERSION,
            "jaxme_version": __version__,
            "mt": config.grid.mt_values,
            "kjes": config.grid.kjes_values,
            "seed": config.integration.seed,
            "normalisation": normalisation,
            "provenance": header.provenance,
            "config": config_to_dict(config),
        }
    )


def to_table(columns: Columns) -> pa.Table:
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
    with replacing(path) as temporary, pq.ParquetWriter(temporary, schema, **options) as writer:
        for table in tables:
            if sum(map(len, pending)) >= _ROW_GROUP:
                writer.write_table(pa.concat_tables(pending))
                pending = []
            pending.append(table)
        writer.write_table(pa.concat_tables(pending))


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            yield file
    except InputError:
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
        config = config_from_dict(table["config"])
        needed = _REQUIRED + _BACKGROUND * config.background.enabled
        if missing := [name for name in needed if name not in file.schema_arrow.names]:
            raise ValueError(f"it has no column {', '.join(missing)}")

        def sigma(process: str, *shape: int) -> np.ndarray:
            stored = table["normalisation"][process]
            return np.array(
                [stored.get(name, np.full(shape, np.nan)) for name in CHANNELS], float
            ).reshape(2, *shape)

        masses, scales = len(config.grid.mt_values), len(config.grid.kjes_values)
        background = sigma("background", scales) if config.background.enabled else None
        return Header(
            config, Normalisation(sigma("signal", masses, scales), background), table["provenance"]
        )


def iter_weights(path: Path, header: Header) -> Iterator[Weights]:
    """The file's rows, a few thousand at a time. An empty file gives one empty batch."""
    grid = header.normalisation.signal.shape[1:]
    shapes = {"log_signal": grid, "log_background": grid[1:], "log_assignments": (12, *grid)}
    with _opened(path) as file:
        known = (*_REQUIRED, *_BACKGROUND * header.config.background.enabled, "log_assignments")
        names = [name for name in known if name in file.schema_arrow.names]
        # One row group at a time: a reader over the whole file keeps what it has read.
        groups = (
            batch
            for group in range(file.num_row_groups)
            for batch in file.iter_batches(_ROW_GROUP, [group], names, use_threads=False)
        )
        empty = [pa.RecordBatch.from_pylist([], file.schema_arrow)]
        for batch in groups if file.metadata.num_rows else empty:
            columns: dict[str, Any] = {}
            for name in names:
                flat = batch[name].flatten() if name in shapes else batch[name]
                columns[name] = flat.to_numpy(zero_copy_only=False).reshape(
                    len(batch), *shapes.get(name, ())
                )
            if not np.isfinite(columns["weight"]).all():
                raise ValueError("an event's weight is not a number")
            yield Weights(header.config, header.normalisation, **columns)


def join_weights(batches: Iterable[Weights]) -> Weights:
    """Batches of one configuration as one record."""
    parts = list(batches)
    common = set.intersection(*(set(columns_of(part)) for part in parts))
    columns = [{k: v for k, v in columns_of(part).items() if k in common} for part in parts]
    return Weights(parts[0].config, parts[0].normalisation, **join_columns(columns))


def count_statuses(path: Path) -> dict[str, int]:
    """How many of the file's events have each status."""
    with _opened(path) as file:
        counts = file.read(["status"])["status"].value_counts().to_pylist()
    return {entry["values"]: entry["counts"] for entry in counts}
