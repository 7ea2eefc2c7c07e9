import gzip
import re
from collections import Counter
from dataclasses import replace

import awkward as ak
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from event_examples import assert_same, columns, configured, csv_text, jagged
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxme.errors import InputError
from jaxme.io.events import iter_events, read_events, write_events
from jaxme.settings import Config
from jaxme.settings.input import Columns

TABLE = columns()
TEXT = csv_text(TABLE)
CLEAN = read_events(TABLE, Config())[0]
PARTS = ("pt", "eta", "phi", "mass", "btag")
LISTS = {k: v for k, v in TABLE.items() if not k.startswith("jet")}
LISTS |= {f"jet_{part}": jagged(TABLE, part) for part in PARTS}
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def changed(suffix, change_fn):
    return {name: change_fn(v) if name.endswith(suffix) else v for name, v in TABLE.items()}


def read(folder, content, config=None):
    path = folder / "events.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_events(path, config or Config())


def test_values_arrive_as_given():
    np.testing.assert_array_equal(CLEAN.jet_pt, jagged(TABLE, "pt"))
    np.testing.assert_array_equal(CLEAN.jet_phi, jagged(TABLE, "phi"))
    np.testing.assert_array_equal(CLEAN.lepton_id, TABLE["lepton_id"])
    assert CLEAN.event.dtype == np.int64 and (CLEAN.weight == 1).all()


SAVED = {
    "clean": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "legacy title": ("Donn\xe9es\n" + TEXT).encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "decimal commas": csv_text(TABLE, ";").replace(".", ","),
    "tabs": csv_text(TABLE, "\t"),
    "savetxt": "# " + csv_text(TABLE, "  "),
    "spaces": csv_text(TABLE, " , "),
    "capitals": TEXT.upper(),
    "units": TEXT.replace("_pt", " pT [GeV]"),
    "title": 'Run 2, "golden event list\n# event, lepton_pt in GeV\n\n' + TEXT + "# end\n",
    "row of units": TEXT.replace("\n", "\n,-," + "[GeV],,rad," * 8 + "\n", 1),
    "blank rows": TEXT.replace("\n", "\n\n,,,\n"),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "index": pd.DataFrame(TABLE).to_csv(),
    "quoted": pd.DataFrame(TABLE).to_csv(index=False, quoting=1),
    "booleans": csv_text(changed("btag", lambda v: v == 1)),
    "floats": csv_text(changed(("btag", "event", "id"), lambda v: v * 1.0)),
    "unsorted": TEXT.replace("jet1", "jet9"),
    "positive phi": csv_text(changed("phi", lambda v: v % (2 * np.pi))),
    "padding": csv_text(TABLE | {f"jet5_{part}": np.full(6, -999) for part in PARTS}),
    "short rows": TEXT.replace("\n", "".join(f",jet5_{part}" for part in PARTS) + "\n", 1),
}


@pytest.mark.parametrize("name", SAVED)
def test_csv_as_people_save_it(tmp_path, name):
    assert_same(read(tmp_path, SAVED[name])[0], CLEAN, 1e-14)


@pytest.mark.parametrize(
    "source",
    [
        pd.DataFrame(TABLE),
        pd.DataFrame(TABLE).convert_dtypes().set_index("event"),
        pd.DataFrame(TABLE).to_records(),
        pa.table(TABLE),
        ak.Array(TABLE),
        LISTS,
        {name: values.tolist() for name, values in LISTS.items()},
        ak.Array({name: values.tolist() for name, values in LISTS.items()}),
        [CLEAN[:2], CLEAN[2:]],
    ],
    ids=lambda source: type(source).__name__,
)
def test_sources_in_memory(source):
    assert_same(read_events(source, Config())[0], CLEAN)


REFUSED = {
    "row 4, column jet2_eta: 'abc'": csv_text(TABLE | {"jet2_eta": [1, 1, "abc", 1, 1, 1]}),
    "row 3, column jet1_role": csv_text(TABLE | {"jet1_role": ["light", "top"] * 3}),
    "row 2, column event": csv_text(TABLE | {"event": [""] * 6}),
    "row 7, column jet4_.*truncated": TEXT[:-12],
    "row 2: 28 cells": TEXT.replace(".", ",", 1),
    "no column met_phi.*input.columns.met_phi": TEXT.replace("met_phi", "met_fi"),
    "no column jet3_eta": TEXT.replace("jet3_eta", "other"),
    "met_pt appears twice": TEXT.replace("event", "met_pt"),
    "limit of 256": TEXT.replace("jet4", "jet99999"),
    "limit of 100000": "x" * 200_000,
    "truncated": gzip.compress(TEXT.encode())[:-20],
    "corrupt Parquet": b"PAR1" + bytes(100),
    "binary": b"\x7fELF" + bytes(range(256)),
    "empty": "",
    "no events": TEXT.splitlines()[0],
}


@pytest.mark.parametrize("message", REFUSED)
def test_malformed_files_are_named(tmp_path, message):
    with pytest.raises(InputError, match=f"events.dat.*{message}"):
        read(tmp_path, REFUSED[message])


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        (changed(("pt", "mass"), lambda v: v * 1000), "energy_unit", "MeV"),
        (changed(("pt", "mass"), lambda v: v / 1000), "energy_unit", "TeV"),
        (changed("phi", np.degrees), "angle_unit", "deg"),
        (changed("btag", lambda v: 0.1 + 0.8 * v), "tag_threshold", 0.5),
    ],
)
def test_doubtful_values_name_the_setting_that_resolves_them(table, key, value):
    with pytest.raises(InputError, match=f"input.{key}"):
        read_events(table, Config())
    assert_same(read_events(table, configured(input={key: value}))[0], CLEAN, 1e-12)


def test_one_mapping_serves_the_file_and_the_table_selected_from_it(tmp_path):
    table = changed(("pt", "mass"), lambda v: v * 1000)
    text = re.sub(r"jet(\d)_pt", r"PT_\1", csv_text(table)).replace("met_pt", "ETmiss")
    mapping = Columns(jet_pt="PT_{n}", met_pt="ETmiss", met_phi="met_phi")
    config = configured(input={"columns": mapping, "energy_unit": "MeV"})
    assert_same(read(tmp_path, text, config)[0], CLEAN, 1e-12)
    write_events(CLEAN, tmp_path / "selected.csv")
    assert_same(read_events(tmp_path / "selected.csv", config)[0], CLEAN)


def test_a_misspelt_mapping_is_refused():
    with pytest.raises(InputError, match="no column wieght"):
        read_events(TABLE, configured(input={"columns": Columns(weight="wieght")}))


def test_lists_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="row 1, column jet_eta: 3 value"):
        read_events(LISTS | {"jet_eta": LISTS["jet_eta"][:, :3]}, Config())
    with pytest.raises(InputError, match="met_pt has 5 rows"):
        read_events(TABLE | {"met_pt": TABLE["met_pt"][:5]}, Config())


def test_globs_number_rows_through_all_files(tmp_path):
    table = {name: values for name, values in TABLE.items() if name != "event"}
    (tmp_path / "a.x").write_text(csv_text(table))
    pq.write_table(pa.table(table), tmp_path / "b.x")
    events, flow = read_events([tmp_path / "*.x", tmp_path / "a.x"], Config())
    assert events.event.tolist() == list(range(12)) and "read once" in flow.warnings[0]
    with pytest.raises(InputError, match="no such file"):
        read_events(tmp_path / "*.y", Config())


def test_reading_streams_and_stops_at_max_events(tmp_path):
    table = columns(9000)
    table["met_pt"][::2] = 1
    pq.write_table(pa.table(table), tmp_path / "big")
    assert [len(events) for events, _ in iter_events(tmp_path / "big", Config())] == [4096, 404]
    (tmp_path / "broken").write_text("never opened")
    events, flow = read_events([tmp_path / "big", tmp_path / "broken"], Config(), max_events=4100)
    assert (len(events), events.event[-1], flow.read, flow.selected) == (4100, 8299, 8200, 4100)


@quick
@given(
    suffix=st.sampled_from(["csv", "parquet"]),
    weights=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=6, max_size=6),
    ids=st.lists(st.integers(-(2**63), 2**63 - 1), min_size=6, max_size=6)
    | st.lists(st.from_regex(r'\A(a|#|00)[0-9,;:" \xe9]{0,5}[0-9z]\Z'), min_size=6, max_size=6),
    scale=st.floats(0.9, 1.1),
)
def test_tables_round_trip_exactly(tmp_path_factory, suffix, weights, ids, scale):
    table = columns(jets=5) | {"event": ids, "weight": weights, "pair_pt": np.arange(6) / 7}
    table |= {"jet2_role": ["b_lep", None, "light"] * 2, "jet2_parton_energy": [1 / 3, None] * 3}
    table["jet5_pt"][:3] = 5
    config = configured(selection={"max_jets": 5})
    events, _ = read_events(table, config, scale_jets=scale)
    assert events.jet_role[:3, 1].tolist() == [3, 0, 1] and events.event.tolist() == ids
    path = tmp_path_factory.mktemp("table") / f"events.{suffix}"
    write_events(events, path)
    assert_same(read_events(path, config)[0], events)
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    path = tmp_path / "events.parquet"
    write_events(CLEAN, path)
    monkeypatch.setattr(pq, "write_table", full_disk)
    with pytest.raises(InputError, match="No space"):
        write_events(replace(CLEAN, weight=2 * CLEAN.weight), path)
    assert_same(read_events(tmp_path / "*", Config())[0], CLEAN)
    assert list(tmp_path.iterdir()) == [path]


def test_damage_is_refused_or_reported_and_spares_the_other_rows(tmp_path):
    """Up to 30 bytes of the rows are lost, and up to 4 others stand in their place."""
    rng, outcomes = np.random.default_rng(0), Counter()
    ends = np.array([found.end() for found in re.finditer("\n", TEXT)])
    for _ in range(200):
        start = rng.integers(ends[0], len(TEXT))
        stop = start + rng.choice([0, 1, 3, 30])
        junk = bytes(rng.choice(list(b'0123456789.,-e \n"x\0\xff'), rng.integers(5)).tolist())
        content = TEXT[:start].encode() + junk + TEXT[stop:].encode()
        try:
            events, flow = read(tmp_path, content)
        except InputError as error:
            assert "events.dat" in str(error)
            outcomes["refused"] += 1
            continue
        whole = CLEAN[(ends[1:] <= start) | (ends[:-1] > stop)]
        kept = events[np.isin(events.lepton_phi, whole.lepton_phi)]
        # A damaged identifier makes them all text.
        assert list(map(str, kept.event)) == list(map(str, whole.event))
        assert_same(replace(kept, event=whole.event), whole)
        assert flow.read == sum(bool(line.strip()) for line in content.split(b"\n")[1:])
        assert np.isfinite(events.jet_pt).all()
        assert sum("was left out" in text for text in flow.warnings) == flow.invalid_count
        outcomes["reported" if flow.invalid else "read"] += 1
    assert min(outcomes[name] for name in ("refused", "reported", "read")) >= 5, outcomes
