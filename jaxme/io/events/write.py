"""The event table as CSV or Parquet."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from jaxme.checks import require_type
from jaxme.detector.events import ROLE_NAMES, Events, by_name
from jaxme.errors import InputError
from jaxme.io.events.spreadsheet import protect_table
from jaxme.io.files import as_path, replacing

FORMAT_VERSION = 1
_PER_EVENT = (
    "event",
    "weight",
    "lepton_id",
    "lepton_pt",
    "lepton_eta",
    "lepton_phi",
    "lepton2_id",
    "lepton2_pt",
    "lepton2_eta",
    "lepton2_phi",
    "met_pt",
    "met_phi",
    "lepton_parton_energy",
    "lepton2_parton_energy",
    "pair_pt",
    "run",
    "luminosity_block",
    "true_mt",
    "true_decay",
)
_PER_JET = (
    "pt",
    "eta",
    "phi",
    "mass",
    "btag",
    "role",
    "source",
    "parton_energy",
    "flavour",
    "tag_score",
)


def write_events(events: Events, path: str | os.PathLike[str]) -> None:
    """Write .csv or .parquet with every bit kept. The file appears whole or not at all.

    Args:
        events: From ``read_events`` or ``generate``.
        path: Its ending gives the format.

    >>> jaxme.write_events(jaxme.read_events("events.parquet")[0][:3], "three.csv")
    >>> jaxme.read_events("three.csv")[0]
    <Events: 3 events, up to 4 jets>
    """
    require_type("events", events, Events, "jaxme.Events, the first thing that read_events returns")
    _write(event_table(events), table_path(path))


def write_columns(columns: Mapping[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    """Any other table with one row per event."""
    _write(pa.table(dict(columns)), table_path(path))


def table_path(name: str | os.PathLike[str]) -> Path:
    """Refuse an ending that names no format."""
    path = as_path("path", name)
    if path.suffix.lower() not in (".csv", ".parquet", ".pq"):
        raise InputError(f"{path}: the name of an event table must end in .csv or .parquet")
    return path


def _write(table: pa.Table, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".csv":
            file.write((",".join(table.column_names) + "\n").encode())
            options = pyarrow.csv.WriteOptions(include_header=False)
            pyarrow.csv.write_csv(protect_table(table), file, options)
        else:
            pyarrow.parquet.write_table(table, file, write_page_checksum=True)


def event_table(events: Events) -> pa.Table:
    """The standard columns. An absent jet's cells are null."""
    first = "lepton_" if events.lepton2_id is None else "lepton1_"
    columns = {
        name.replace("lepton_", first): pa.array(values)
        for name in _PER_EVENT
        if (values := getattr(events, name)) is not None
    }
    columns |= {name: pa.array(values) for name, values in by_name(events.varied_weights).items()}
    for slot in range(events.jet_pt.shape[1]):
        absent = np.isnan(events.jet_pt[:, slot])
        for part in _PER_JET:
            if (values := getattr(events, f"jet_{part}")) is not None:
                columns[f"jet{slot + 1}_{part}"] = _jet_column(part, values[:, slot], absent)
    # Single precision printed in its shortest form would read back as another double.
    columns = {
        name: column.cast(pa.float64()) if pa.types.is_floating(column.type) else column
        for name, column in columns.items()
    }
    return pa.table(columns, metadata={"jaxme_events": f'{{"format_version": {FORMAT_VERSION}}}'})


def _jet_column(part: str, values: np.ndarray, absent: np.ndarray) -> pa.Array:
    if part in ("role", "source"):
        return pa.array(np.array(ROLE_NAMES)[values], pa.string(), mask=absent | (values == 0))
    if part in ("btag", "flavour"):
        return pa.array(values.astype(np.int8), mask=absent)
    return pa.array(values, mask=absent | np.isnan(values))
