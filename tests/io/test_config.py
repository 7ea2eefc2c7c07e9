import pytest

import jaxme


@pytest.mark.parametrize("preset", ["tevatron", "lhc"])
def test_round_trip(preset, tmp_path):
    config = jaxme.load_config(preset, physics={"alpha_s": 0.118}, grid={"mt": [150, 200, 2]})
    jaxme.save_config(config, tmp_path / "c.toml")
    assert jaxme.load_config(tmp_path / "c.toml") == config


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_partial_file_changes_its_base(encoding, tmp_path):
    (tmp_path / "c.toml").write_text('base = "lhc"\r\n[selection]\r\nmet = 30\r\n', encoding)
    assert jaxme.load_config(tmp_path / "c.toml") == jaxme.load_config(
        "lhc", selection={"met": 30.0}
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[selection]\njet_ptt = 3", "unknown key selection.jet_ptt; did you mean jet_pt"),
        ("colour = 3", "unknown key colour"),
        ("[selection]\njet_pt = -3", "selection.jet_pt = -3"),
        ("[selection]\njet_pt = nan", "selection.jet_pt = nan"),
        ("[selection]\nmin_tags = true", "selection.min_tags = True"),
        ("[detector.tags]\nb = 1.5", "detector.tags.b"),
        ("[detector.pair_pt]\nweights = [0.5]", "detector.pair_pt.weights"),
        ("[detector.jets]\neta_edges = []", "detector.jets.light"),
        ("[grid]\nmt = [160, 184, 1e-9]", "at most 201 points"),
        ("[grid]\nkjes = [1.1, 0.9, 0.01]", "grid.kjes"),
        ("[physics]\nalpha_s = 'fast'", "physics.alpha_s"),
        ("grid = 3", "must be a table"),
        ("base = 'fcc'", "not a preset"),
        ("format_version = 2", "newer jaxme"),
        ("[grid", "not valid TOML"),
        ("", "holds no setting"),
    ],
)
def test_mistakes_are_named(text, message, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(jaxme.InputError, match=f"c.toml.*{message}"):
        jaxme.load_config(tmp_path / "c.toml")
