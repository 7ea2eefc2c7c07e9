"""Samples that are too large for memory give what they would give in one piece."""

import threading
import time

import numpy as np
import pytest
from toy_analysis import toy_columns, write

import jaxme
from jaxme.analysis import buckets, calibrating, evaluation, spectra
from jaxme.analysis.buckets import read_sample, slice_count
from jaxme.analysis.plan import ScaleFactor, Source
from jaxme.analysis.pools import changed
from jaxme.inference import calibration
from jaxme.report import distributions
from jaxme.run.weights import Workers

CONFIG = jaxme.load_config()
VARIATIONS = [
    {"name": "b", "jets": {"scale": 0.01, "flavour": "b"}},
    {"name": "again", "jets": {"scale": 0.01, "flavour": "b"}, "quick": False},
    {"name": "tilt", "weights": ["weight_hard", "weight_soft"]},
    {"name": "heavier", "files": "heavier.parquet"},
    {"name": "nothing", "weights": "weight_same"},
]


def cut_finely(patch, most=2000, least=1000):
    patch.setattr(buckets, "MOST_EVENTS", most)
    patch.setattr(buckets, "LEAST_PIECE", least)


def test_slices_hold_every_event_once_and_mix_unlike_files(tmp_path, monkeypatch):
    soft = toy_columns(5000, 2, process="background")
    for part in ("pt", "eta", "phi", "mass", "btag", "flavour"):  # another width
        soft[f"jet5_{part}"] = soft[f"jet4_{part}"] * (0.1 if part == "pt" else 1)
    write(tmp_path / "hard.parquet", toy_columns(9000, 1))
    write(tmp_path / "soft.parquet", soft)
    sources = [Source((str(tmp_path / "hard.parquet"),))]
    sources += [Source((str(tmp_path / "soft.parquet"),), factor=3)]
    given = "x", sources, CONFIG, ["weight_hard"], [ScaleFactor("b", "tags", factor=0.9)]
    whole = read_sample(*given).selected(0, 1)
    cut_finely(monkeypatch, 4000)
    sample = read_sample(*given, scratch=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    assert (slice_count([sample]), slice_count([sample] * 2), slice_count([sample] * 9)) == (
        4,
        8,
        8,
    )

    pools = [sample.pool(index, 8) for index in range(8)]
    order = np.argsort(np.concatenate([pool.nominal.tag for pool in pools]))
    for value_fn in (lambda s: s.events.weight, lambda s: s.extras["weight_hard"], lambda s: s.tag):
        found = np.concatenate([value_fn(pool.nominal) for pool in pools])[order]
        np.testing.assert_array_equal(found, value_fn(whole)[np.argsort(whole.tag)])
    for pool in pools:
        assert np.array_equal(changed(pool, CONFIG, lambda raw: raw).tag, pool.nominal.tag)
        share = np.mean(pool.nominal.events.weight > 1.5)
        assert share == pytest.approx(np.mean(whole.events.weight > 1.5), abs=0.05)
    assert np.array_equal(sample.selected(9, 16).tag, pools[1].nominal.tag)


def test_repeats_are_counted_over_all_buckets(tmp_path, monkeypatch):
    once = toy_columns(3000, 1)
    write(tmp_path / "twice.parquet", once, once)
    cut_finely(monkeypatch)
    sample = read_sample("x", [Source((str(tmp_path / "twice.parquet"),))], CONFIG)
    (text,) = (text for text in sample.flow.warnings if "are repeated" in text)
    assert text.startswith(f"{sample.flow.selected // 2} of the {sample.flow.selected} events")


@pytest.fixture(scope="module")
def both(run):
    with pytest.MonkeyPatch.context() as patch:
        whole = run(VARIATIONS, experiments=200)
        quantities = list(distributions.quantities(whole))
        histograms = [spectra.simulated(whole, quantities)]
        cut_finely(patch)
        sliced = run(VARIATIONS, experiments=200)
        assert len(sliced.slices) == 4 and sliced.slices.samples.nominal["W"].pieces(4) == 2
        return whole, sliced, [*histograms, spectra.simulated(sliced, quantities)]


@pytest.mark.slow
def test_shifts_and_their_errors_are_those_of_the_whole_samples(both):
    whole, sliced = (each.result for each in both[:2])
    assert sliced.details["events_integrated"] == 0
    assert sliced.details["yields"] == pytest.approx(whole.details["yields"], abs=11)
    for one, other in zip(whole.systematics[:5], sliced.systematics, strict=False):
        assert other.up == pytest.approx(one.up, rel=0.03, abs=0.2 * one.up_error), one.name
        assert other.up_error == pytest.approx(one.up_error, rel=0.1), one.name
    assert sliced.systematics[4].up == 0
    for one, other in zip(*both[2], strict=True):
        assert other["signal"].values == pytest.approx(one["signal"].values, rel=0.03, abs=0.5)


@pytest.mark.slow
def test_the_calibration_is_that_of_the_whole_samples(both):
    """They share their pools, so only the experiments' own noise tells them apart."""
    for channel, one in both[0].calibration.channels.items():
        other = both[1].calibration.channels[channel]
        assert (np.abs(other.fitted - one.fitted) < 4 * one.spread * np.sqrt(2 / 200)).all()
        assert other.fitted_error == pytest.approx(one.fitted_error, rel=0.25)
        assert other.pull_width == pytest.approx(one.pull_width, abs=0.1)
    whole, sliced = (each.result for each in both[:2])
    assert sliced.mt == pytest.approx(whole.mt, abs=0.3 * whole.mt_error)
    errors = (each.fit.mt_calibration_error for each in (sliced, whole))
    assert next(errors) == pytest.approx(next(errors), rel=0.15)


@pytest.mark.slow
def test_finished_slices_outlive_an_interruption(run, folder, monkeypatch):
    cut_finely(monkeypatch)
    expected = run(VARIATIONS[:1], seed=5).result.as_dict()
    for path in (folder / "out" / "cache").glob("calibration-*"):
        path.unlink()
    calls = []

    def interrupt(module, name, place):
        own_fn = getattr(module, name)

        def counting(*arguments):
            calls.append((name, arguments[place]))
            if arguments[place] == 2 and calls.count(calls[-1]) == 1:
                raise KeyboardInterrupt
            return own_fn(*arguments)

        monkeypatch.setattr(module, name, counting)

    interrupt(calibrating, "_in_slice", 2)
    interrupt(evaluation, "in_slice", 1)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            run(VARIATIONS[:1], seed=5)
    found = run(VARIATIONS[:1], seed=5).result.as_dict()
    assert [index for _, index in calls] == [0, 1, 2, 2, 3] * 2
    assert found | {"events_integrated": 0} == expected | {"events_integrated": 0}
    assert not (folder / "out" / "cache" / "progress").exists()


@pytest.mark.slow
def test_a_cluster_does_the_heavy_steps_and_gives_the_same(run, folder, monkeypatch):
    from distributed import Client

    cut_finely(monkeypatch, 8000)
    expected = run(VARIATIONS, seed=6).result.as_dict()
    threads = set()

    def noting(own_fn):
        def noted(*arguments, **options):
            threads.add((own_fn.__name__, threading.current_thread() is threading.main_thread()))
            return own_fn(*arguments, **options)

        return noted

    monkeypatch.setattr(evaluation, "expect", noting(evaluation.expect))
    monkeypatch.setattr(calibration, "run_experiments", noting(calibration.run_experiments))
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, processes=False, **loopback) as client:
        found = run(VARIATIONS, "on a cluster", workers=Workers(client=client), seed=6)
    assert threads == {("expect", False), ("run_experiments", False)} and len(found.slices) == 4
    assert found.result.as_dict() | {"events_integrated": 0} == expected | {"events_integrated": 0}


def test_a_task_whose_file_a_worker_does_not_see_is_done_by_the_client(tmp_path):
    from distributed import Client

    def task_fn(path, text):
        found = path.read_text(), threading.current_thread() is threading.main_thread()
        path.write_text(text)
        return found

    def tasks():
        yield ("first",)
        while path.read_text() != "first":
            time.sleep(0.01)
        yield ("first",)

    (path := tmp_path / "factors.json").write_text("given")
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **loopback) as client:
        found = dict(Workers(client=client).each(task_fn, path, tasks(), [str(path)]))
    assert found == {0: ("given", False), 1: ("first", True)}
