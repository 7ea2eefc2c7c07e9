"""The time and memory that it takes to refuse small files which unpack to huge ones.

python experiments/oversized_inputs.py [FILE...]
"""

import gzip
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROOT = Path(__file__).resolve().parents[1]
HUGE = 60_000_000
JET_COLUMNS = ("jet_pt", "jet_eta", "jet_phi", "jet_btag")
OTHER_COLUMNS = ("lepton_id", "lepton_pt", "lepton_eta", "lepton_phi", "met_pt", "met_phi")
# A process inherits the peak memory of the one that starts it, so a small one stands between.
_METER = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]);"
    "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Refusal(NamedTuple):
    status: int
    message: str
    seconds: float
    megabytes: float


def _columns(rows, long_row=4):
    """Events of four constant jets, but for a last one with ``long_row`` values of jet_pt."""
    columns = {name: pa.array(np.ones(rows, np.float32)) for name in OTHER_COLUMNS}
    for name in JET_COLUMNS:
        offsets = 4 * np.arange(rows + 1, dtype=np.int32)
        offsets[-1] += (long_row - 4) * (name == "jet_pt")
        columns[name] = pa.ListArray.from_arrays(offsets, np.zeros(offsets[-1], np.float32))
    return columns


def hidden_list(path):
    pq.write_table(pa.table(_columns(300_000, HUGE)), path)
    return path


def repeated_id(path, delta=False):
    """Every row has the same long id, which the file stores once."""
    ids = pa.DictionaryArray.from_arrays(np.zeros(8192, np.int32), ["x" * 100_000])
    options = {"use_dictionary": False, "column_encoding": {"event": "DELTA_BYTE_ARRAY"}}
    table = pa.table(_columns(8192) | {"event": ids.dictionary_decode() if delta else ids})
    pq.write_table(table, path, store_schema=False, **(options if delta else {}))
    return path


def root_list(path, rntuple=False):
    import awkward
    import uproot

    tree = {name: np.ones(1) for name in OTHER_COLUMNS}
    for name in JET_COLUMNS:
        count = HUGE if name == "jet_pt" else 4
        tree[name] = awkward.unflatten(np.zeros(count, np.float32), [count])
    with uproot.recreate(path) as file:
        (file.mkrntuple if rntuple else file.mktree)("events", tree)
    return path


def weight_list(path):
    table = pq.read_table(ROOT / "tests/data/formats/weights_v1.parquet")[:1]
    values = pa.ListArray.from_arrays([0, HUGE], np.zeros(HUGE, np.float32))
    place = table.column_names.index("log_signal")
    pq.write_table(table.set_column(place, table.field(place), values), path)
    return path


def packed_text(path, head, line):
    """A gigabyte of one line over and over."""
    member = gzip.compress(line.encode() * (2**24 // len(line)))
    path.write_bytes(gzip.compress(head.encode()) + member * 64)
    return path


_HEADER = ",".join(["event", *OTHER_COLUMNS, *JET_COLUMNS]) + "\n"
_INIT = "<LesHouchesEvents>\n<init>\n2212 -2212 980 980 0 0 0 0 3 1\n</init>\n<event>\n"
MAKERS = {
    "hidden_list.parquet": hidden_list,
    "repeated_id.parquet": repeated_id,
    "delta_id.parquet": partial(repeated_id, delta=True),
    "tree.root": root_list,
    "rntuple.root": partial(root_list, rntuple=True),
    "weights.parquet": weight_list,
    "ids.csv.gz": partial(packed_text, head=_HEADER, line="x" * 90_000 + ",1" * 10 + "\n"),
    "quotes.csv.gz": partial(packed_text, head=_HEADER + '"', line="x" * 1000 + '","\n'),
    "event.lhe.gz": partial(packed_text, head=_INIT, line="1 " * 40_000 + "\n"),
    "grid_0000.dat.gz": partial(packed_text, head="---\n", line="1 2 3 4\n"),
}


def refusal(path):
    """Give the file to the command that takes its kind."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["select", path, "-o", "out.csv"]
        if path.name.startswith("weights"):
            arguments = ["fit", path, "--no-plot"]
        if path.name.startswith("grid"):
            Path(folder, "c.toml").write_text(f"physics.pdf = '{path}'")
            arguments = ["generate", "--config", "c.toml", "-o", "out.csv"]
        start = time.perf_counter()
        command = [sys.executable, "-c", _METER, sys.executable, "-m", "jaxme", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    status, peak = map(int, done.stdout.split()[-2:])
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return Refusal(status, done.stderr.strip(), time.perf_counter() - start, peak / unit)


def main():
    with tempfile.TemporaryDirectory() as folder:
        made = (make_fn(Path(folder, name)) for name, make_fn in MAKERS.items())
        shipped = sorted(ROOT.glob("tests/data/cases/long_*.parquet"))
        for path in [Path(name).resolve() for name in sys.argv[1:]] or [*shipped, *made]:
            found = refusal(path)
            print(
                f"{path.name:<22} status {found.status}  {found.seconds:4.1f} s  "
                f"{found.megabytes:4.0f} MB"
            )


if __name__ == "__main__":
    main()
