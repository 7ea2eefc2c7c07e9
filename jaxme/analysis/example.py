"""Example analyses: the file, and samples to run it on."""

import logging
from collections.abc import Callable
from dataclasses import fields, replace
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.events import Events, concatenate, structured
from jaxme.errors import InputError
from jaxme.io.config import load_config
from jaxme.io.events.read import read_events
from jaxme.io.events.write import write_events
from jaxme.io.files import make_folder, replacing
from jaxme.processes.forward.mixture import generate_mixture
from jaxme.processes.theory import BoundTheory
from jaxme.run.simulate import write_sample
from jaxme.simulation.request import Request

FILE = "analysis.toml"
DATA_MASS = 174.0


class Sample(NamedTuple):
    """One file of the showered example. Each has its own seed."""

    stored: int
    request: Request


def _tops(stored: int, seed: int, mt: float, *settings: str, weights: bool = False) -> Sample:
    return Sample(stored, Request("tevatron", "ttbar", (mt, mt), seed, weights, settings))


def _w_jets(stored: int, seed: int) -> Sample:
    return Sample(stored, Request("tevatron", "wjets", (172.5, 172.5), seed, False, ()))


SHOWERED = {
    "mc_165": _tops(4_000, 101, 165),
    "mc_170": _tops(3_000, 102, 170),
    "mc_172p5": _tops(8_000, 103, 172.5, weights=True),
    "mc_175": _tops(3_000, 104, 175),
    "mc_180": _tops(4_000, 105, 180),
    "mc_recoil": _tops(6_000, 106, 172.5, "TimeShower:recoilStrategyRF = 1"),
    "wjets": _w_jets(3_000, 108),
}
#: What the data are made of, and how many selected events each gives them
_DATA_PARTS = {
    "data_tops": (_tops(3_600, 109, DATA_MASS), 1960),
    "data_wjets": (_w_jets(2_400, 110), 840),
}


def check_folder(folder: Path) -> None:
    """The example's file is written last, so a folder without it holds nothing finished."""
    if not folder.parent.is_dir() or folder.is_file():
        raise InputError(f"cannot make the folder {folder}")
    if (folder / FILE).exists():
        raise InputError(f"{folder / FILE} exists already; choose another folder")


def _write_file(folder: Path, name: str) -> Path:
    with replacing(folder / FILE) as temporary:
        temporary.write_bytes((resources.files("jaxme") / "data" / "examples" / name).read_bytes())
    return folder / FILE


def _samples_folder(folder: Path) -> Path:
    path = folder / "example_samples"
    make_folder(folder)
    make_folder(path)
    return path


def write_showered(folder: Path, jobs: int) -> Path:
    """Samples that are there already are kept, so that an interrupted run goes on."""
    samples = _samples_folder(folder)
    for name, sample in (SHOWERED | {k: v[0] for k, v in _DATA_PARTS.items()}).items():
        if not (path := samples / f"{name}.parquet").exists():
            logging.getLogger("jaxme").info("simulating %s", path.name)
            write_sample(sample.request, sample.stored, path, jobs)
    config = load_config("tevatron-v2")
    parts = [
        read_events(samples / f"{name}.parquet", config, max_events=count)[0]
        for name, (_, count) in _DATA_PARTS.items()
    ]
    _write_data(parts, samples / "data.parquet")
    return _write_file(folder, "showered.toml")


def _write_data(parts: list[Events], path: Path) -> None:
    """Renumbered, and without their truth."""
    events = concatenate(parts)
    truth: dict[str, Any] = dict.fromkeys(
        each.name for each in fields(Events) if each.default is None
    )
    write_events(replace(events, event=np.arange(len(events)), **truth), path)


def write_quick(folder: Path, theory_fn: Callable[..., BoundTheory]) -> Path:
    """Events from jaxme's own model, with looser cuts so that some lie outside the analysis's."""
    samples = _samples_folder(folder)
    loose = {"jet_pt": 18.0, "leading_jet_pt": 36.0, "lepton_pt": 19.0, "met": 15.0}
    theory = theory_fn(load_config("tevatron", selection=loose))
    signal, background = theory.processes

    def draw(count: int, seed: int, mt: float = 172.5, fraction: float = 1.0) -> Events:
        shares = {signal: fraction, background: 1 - fraction}
        return generate_mixture(theory.model, count, shares, mt, 1.0, seed)

    nominal = draw(1500, 2)
    hardness = np.log1p(nominal.jet_pt[:, 0] / 50)
    slope = 0.2 * (hardness - hardness.mean())
    varied = structured({"weight_harder": np.exp(slope), "weight_softer": np.exp(-slope)})
    made = {
        "mc_167": draw(1000, 1, 167),
        "mc_172p5": replace(nominal, varied_weights=varied),
        "mc_178": draw(1000, 3, 178),
        "mc_other": draw(1000, 4),
        "wjets": draw(600, 5, fraction=0),
    }
    for name, events in made.items():
        write_events(events, samples / f"{name}.parquet")
    _write_data([draw(700, 6, DATA_MASS, 0.7)], samples / "data.parquet")
    return _write_file(folder, "quick.toml")
