"""The weight file: Parquet, with everything else about the run in its metadata."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxme._version import __version__
from jaxme.density.weights import Columns, Normalisation, Weights, columns_of, join_columns
from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import check_version, replacing
from jaxme.io.parquet import iter_batches, open_checked
from jaxme.settings import Config

FORMAT_VERSION = 1
_REQUIRED = ("event", "weight", "lepton_id", "log_signal", "signal_error", "status")
_BACKGROUND = ("log_background", "background_error")
_OPTIONAL = ("log_assignments", "run", "luminosity_block", "fingerprint")
_ROW_GROUP = 4096


class Header(NamedTuple):
    """A weight file's metadata."""

    config: Config
    normalisation: Normalisation
    #: ``inputs``, ``events_digest``, ``scale_jets``, ``shard``, ``functions``, ``warnings``, and
    #: ``jax_versions``, those that did the integrals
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
            "jax_version": jax.__version__,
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
def _opened(
    path: Path, columns: Sequence[str] = (), lengths: Mapping[str, int] | None = None
) -> Iterator[pq.ParquetFile]:
    try:
        with open_checked(path, columns, lengths) as file:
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
    known = (*_REQUIRED, *(_BACKGROUND if header.config.background.enabled else ()), *_OPTIONAL)
    lengths = {name: math.prod(shape) for name, shape in shapes.items()}
    with _opened(path, known, lengths) as file:
        names = [name for name in known if name in file.schema_arrow.names]
        empty = [pa.RecordBatch.from_pylist([], file.schema_arrow)]
        for batch in iter_batches(file, _ROW_GROUP, names) if file.metadata.num_rows else empty:
            columns: dict[str, Any] = {}
            for name in names:
                flat = batch[name].flatten() if name in shapes else batch[name]
                columns[name] = _to_numpy(flat).reshape(len(batch), *shapes.get(name, ()))
            if not np.isfinite(columns["weight"]).all():
                raise ValueError("an event's weight is not a number")
            yield Weights(header.config, header.normalisation, **columns)


def _to_numpy(array: pa.Array) -> np.ndarray:
    """Rows that hold the same text share one string."""
    if isinstance(array, pa.DictionaryArray):
        return array.dictionary.to_numpy(zero_copy_only=False)[array.indices.to_numpy()]
    return array.to_numpy(zero_copy_only=False)


def join_weights(batches: Iterable[Weights]) -> Weights:
    """Batches of one configuration as one record."""
    parts = list(batches)
    common = set.intersection(*(set(columns_of(part)) for part in parts))
    columns = [{k: v for k, v in columns_of(part).items() if k in common} for part in parts]
    return Weights(parts[0].config, parts[0].normalisation, **join_columns(columns))


def count_statuses(path: Path) -> dict[str, int]:
    """How many of the file's events have each status."""
    counts: Counter[str] = Counter()
    with _opened(path, ["status"]) as file:
        for batch in iter_batches(file, _ROW_GROUP, ["status"]):
            counts.update(_to_numpy(batch["status"]))
    return dict(counts)
