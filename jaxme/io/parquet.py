"""Opening a Parquet file so that no list or text in it can exhaust the memory."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxme.errors import InputError
from jaxme.io.limits import MAX_ROW_BYTES, MAX_TEXT, check_block

_VALUE_BYTES = 8
_PROBED_ROWS = 8


def open_checked(
    path: Path, columns: Sequence[str], lengths: Mapping[str, int] | None = None
) -> pq.ParquetFile:
    """The file, once the sizes that it declares for ``columns`` are found to be sane.

    ``lengths`` names the columns whose lists may be longer than an event's, and how long.
    Text is read as a dictionary, so that a long text is held once however many rows have it.
    """
    metadata = pq.read_metadata(path)
    places = _places(metadata.schema, columns)
    texts: set[str] = set()
    delta_coded: dict[str, str] = {}
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks = [(name, group.column(place)) for name, place in places]
        packed = sum(chunk.total_compressed_size for _, chunk in chunks)
        for name, chunk in chunks:
            if lengths and name in lengths:
                # These lists have one known length, so only what exceeds it is suspect.
                surplus = chunk.num_values - group.num_rows * lengths[name]
                check_block(str(path), name, group.num_rows, surplus * _VALUE_BYTES, packed)
                continue
            unpacked = max(chunk.num_values * _VALUE_BYTES, chunk.total_uncompressed_size)
            check_block(str(path), name, group.num_rows, unpacked, packed)
            if any(encoding.endswith("_BYTE_ARRAY") for encoding in chunk.encodings):
                delta_coded[chunk.path_in_schema] = name
            elif chunk.physical_type == "BYTE_ARRAY":
                texts.add(chunk.path_in_schema)
    if delta_coded:
        _check_delta_coded(path, list(delta_coded.values()))
    as_dictionary = sorted(texts - delta_coded.keys())
    return pq.ParquetFile(
        path, metadata=metadata, read_dictionary=as_dictionary, page_checksum_verification=True
    )


def iter_batches(file: pq.ParquetFile, rows: int, columns: list[str]) -> Iterator[pa.RecordBatch]:
    """Batches of at most ``rows`` rows, none of them empty.

    One row group is read at a time: a reader over the whole file keeps what it has read, and
    cannot join the dictionaries of two groups.
    """
    for group in range(file.num_row_groups):
        yield from filter(len, file.iter_batches(rows, [group], columns, use_threads=False))


def _check_delta_coded(path: Path, columns: list[str]) -> None:
    """Such text cannot be read as a dictionary, so a few rows at a time are measured first."""
    with pq.ParquetFile(path) as file:
        for batch in file.iter_batches(_PROBED_ROWS, columns=columns, use_threads=False):
            if batch.nbytes > _PROBED_ROWS * MAX_ROW_BYTES * len(columns):
                raise InputError(
                    f"{path}: column {' or '.join(columns)} has a text far above the limit of "
                    f"{MAX_TEXT} characters"
                )


def _places(schema: pq.ParquetSchema, columns: Sequence[str]) -> list[tuple[str, int]]:
    """Where the named columns are stored. A list's values are under NAME.list.element."""
    stored = [schema.column(place).path + "." for place in range(len(schema))]
    return [
        (name, place)
        for name in columns
        for place, path in enumerate(stored)
        if path.startswith(name + ".")
    ]
