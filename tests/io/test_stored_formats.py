"""Files of every released format version must open, whole, for ever."""

import json
import tomllib

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import DATA

import jaxme
from jaxme.io.calibration import calibration_to_dict
from jaxme.io.config import config_to_dict

FORMATS = DATA / "formats"


def assert_contains(loaded, stored):
    if isinstance(stored, dict):
        for key in stored.keys() - {"jaxme_version", "format_version", "base"}:
            assert_contains(loaded[key], stored[key])
    else:
        assert json.loads(json.dumps(loaded)) == stored


def test_configuration_version_1():
    path = FORMATS / "config_v1.toml"
    assert_contains(config_to_dict(jaxme.load_config(path)), tomllib.loads(path.read_text()))


def test_calibration_version_1():
    path = FORMATS / "calibration_v1.json"
    assert_contains(calibration_to_dict(jaxme.load_calibration(path)), json.loads(path.read_text()))


def test_weights_version_1():
    table = pq.read_table(FORMATS / "weights_v1.parquet")
    weights, meta = (
        jaxme.read_weights(FORMATS / "weights_v1.parquet"),
        json.loads(table.schema.metadata[b"jaxme"]),
    )
    for name in table.column_names:
        assert getattr(weights, name).ravel().tolist() == np.ravel(table[name].to_pylist()).tolist()
    assert weights.log_signal.shape == (8, len(meta["mt"]), len(meta["kjes"]))
    assert (
        weights.normalisation.background[1].tolist() == meta["normalisation"]["background"]["muon"]
    )
    assert_contains(config_to_dict(weights.config), meta["config"])
    assert jaxme.fit(weights, calibration=FORMATS / "calibration_v1.json").events_used == 8


def test_newer_and_damaged_files_are_refused(tmp_path):
    table = pq.read_table(FORMATS / "weights_v1.parquet")
    meta = {**json.loads(table.schema.metadata[b"jaxme"]), "format_version": 99}
    pq.write_table(
        table.replace_schema_metadata({"jaxme": json.dumps(meta)}), tmp_path / "new.parquet"
    )
    (tmp_path / "new.json").write_text('{"format_version": 99}')
    raw = bytearray((FORMATS / "weights_v1.parquet").read_bytes())
    (tmp_path / "cut.parquet").write_bytes(raw[:5000])
    raw[5000] ^= 1
    (tmp_path / "flipped.parquet").write_bytes(raw)
    (tmp_path / "cut.json").write_text('{"format_version": 1}')
    for name in ("new.parquet", "new.json", "cut.parquet", "flipped.parquet", "cut.json"):
        reader = jaxme.load_calibration if name.endswith("json") else jaxme.read_weights
        with pytest.raises(
            jaxme.InputError, match=name + (".*newer jaxme" if "new" in name else "")
        ):
            reader(tmp_path / name)
