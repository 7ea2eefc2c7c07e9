"""Files of every released format version must open, whole, for ever."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import DATA

import jaxme
from jaxme.api.models import load_theory
from jaxme.io.calibration import calibration_to_dict
from jaxme.io.config import config_to_dict
from jaxme.io.identity import identity_to_dict
from jaxme.processes.weights import columns_of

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
    assert not jaxme.load_config(path).input.require.defaults
    assert jaxme.load_config("lhc-v2").input.require.defaults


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


def test_weights_version_2():
    path = FORMATS / "weights_v2.parquet"
    table, weights = pq.read_table(path), jaxme.read_weights(path)
    meta = json.loads(table.schema.metadata[b"jaxme"])
    for name in table.column_names:
        stored = np.ravel(table[name].to_pylist())
        assert columns_of(weights)[name].ravel().tolist() == stored.tolist()
    assert weights.processes == ("signal", "background", "multijet")
    assert [parameter.name for parameter in weights.parameters] == ["b_scale", "resolution"]
    sigma = weights.further_sigma["signal_variations"][1]
    assert sigma.tolist() == meta["normalisation"]["signal_variations"]["muon"]
    assert_contains(identity_to_dict(weights.identity), meta["identity"])
    assert jaxme.fit(weights).events_used == 3


def test_weights_version_3():
    path = FORMATS / "weights_v3.parquet"
    table, weights = pq.read_table(path), jaxme.read_weights(path)
    assert json.loads(table.schema.metadata[b"jaxme"])["format_version"] == 3
    for name in table.column_names:
        stored = np.ravel(table[name].to_pylist())
        assert columns_of(weights)[name].ravel().tolist() == stored.tolist()
    assert [parameter.name for parameter in weights.parameters] == ["fsr", "jet_mass_scale"]
    assert weights.further["signal_variations"].shape == (3, 12, 9, 11)


def test_two_leptons_in_version_2():
    path = FORMATS / "weights_v2_dilepton.parquet"
    table, weights = pq.read_table(path), jaxme.read_weights(path)
    meta = json.loads(table.schema.metadata[b"jaxme"])
    for name in table.column_names:
        stored = np.ravel(table[name].to_pylist())
        assert columns_of(weights)[name].ravel().tolist() == stored.tolist()
    assert weights.channel.tolist() == [1, 0, 2]
    assert weights.normalisation.signal[1].tolist() == meta["normalisation"]["signal"]["emu"]
    assert_contains(config_to_dict(weights.config), meta["config"])
    path = FORMATS / "calibration_v2_dilepton.json"
    assert_contains(calibration_to_dict(jaxme.load_calibration(path)), json.loads(path.read_text()))
    for calibration in (path, "tevatron-dilepton"):
        assert set(jaxme.fit(weights, calibration=calibration).channels) == {"ee", "emu", "mumu"}
    with pytest.raises(jaxme.InputError, match="selection.topology"):
        jaxme.fit(weights, calibration="tevatron")


def test_calibration_version_2():
    path = FORMATS / "calibration_v2.json"
    assert_contains(calibration_to_dict(jaxme.load_calibration(path)), json.loads(path.read_text()))


def test_version_1_is_fitted_with_todays_weights_and_says_what_it_cannot_check():
    old = jaxme.read_weights(FORMATS / "weights_v1.parquet")
    new = replace(old, identity=load_theory(old.config).identity)
    assert jaxme.fit([old[:4], new[4:]]).mt == pytest.approx(jaxme.fit(old).mt)
    own = replace(
        old, identity=load_theory(old.config, transfer_fn=lambda e, p, eta, b: 1 / p).identity
    )
    result = jaxme.fit(own, calibration=FORMATS / "calibration_v1.json")
    assert any("does not record its transfer function" in text for text in result.warnings)
    with pytest.raises(jaxme.InputError, match="transfer_fn"):
        jaxme.fit([old, own])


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
