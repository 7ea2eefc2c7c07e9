"""A first analysis file for a user's own samples, with the variations that they can give."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from jaxme.analysis.example import FILE
from jaxme.detector.events import VARIED_WEIGHT, by_name
from jaxme.errors import InputError
from jaxme.inference.response import PIVOT
from jaxme.io.config import PRESETS, load_config
from jaxme.io.events.chunk import Chunk
from jaxme.io.events.sources import chunks, expand
from jaxme.io.files import make_folder, replacing
from jaxme.settings import Config

_HEAD = """\
# Run it with:  jaxme analyse analysis.toml -o result
#
# Paths are relative to this file. docs/analysis.md describes every key, and the scale factors.
# The sizes of the detector's variations are typical ones: put your experiment's in their place.

# blind = "a phrase of your own"     # hide the data's mass until --unblind
# luminosity = 36.3                  # in 1/fb
"""
#: The places in PSWeight of more and less radiation. CMS's earlier files have them swapped, which
#: changes only a shift's sign.
_SHOWER_WEIGHTS = {"Initial-state radiation": (2, 0), "Final-state radiation": (3, 1)}


class Files(NamedTuple):
    """Each is a path or a glob, from the working folder."""

    data: Sequence[str]
    signal: Sequence[tuple[str, float]]
    background: Sequence[tuple[str, str]]  # its name first
    training: Sequence[str]


def _first_events(files: str, config: Config, extras: Sequence[str] = ()) -> Chunk:
    for chunk in chunks(expand(files)[0], config.input, extras):
        return chunk
    raise InputError(f"{files}: there are no events")


def _variations(files: str, config: Config) -> Iterator[dict[str, Any]]:
    raw = _first_events(files, config).raw
    varied = by_name(raw.varied_weights)
    for up in varied:
        if up.endswith("_up") and (down := up.removesuffix("up") + "down") in varied:
            name = up.removeprefix(VARIED_WEIGHT).removesuffix("_up")
            yield {"name": f"Weights: {name}", "weights": [up, down]}
    with suppress(InputError):  # if it has none
        if _first_events(files, config, ["PSWeight"]).raw.extras["PSWeight"].shape[1] == 4:
            for name, places in _SHOWER_WEIGHTS.items():
                yield {"name": name, "weights": [f"PSWeight[{place}]" for place in places]}
    if not config.selection.measures_scale:
        yield {"name": "Jet scale", "jets": {"scale": 0.01}}
    flavour = "tagged" if raw.jet_flavour is None else "b"
    yield {"name": "b-jet scale", "jets": {"scale": 0.005, "flavour": flavour}}
    yield {"name": "Soft jets", "jets": {"scale": 0.01, "pt": [0, 40]}}
    if config.detector.showers.reads_masses:
        yield {"name": "Jet masses", "jets": {"mass_scale": 0.03}}
    if raw.jet_flavour is not None:
        yield {"name": "b tagging", "tag_efficiency": {"scale": 0.02, "flavour": "b"}}


def write_own(folder: Path, files: Files, config: str | None) -> tuple[Path, list[str]]:
    """The file, and what is left for the user to fill in."""
    if not files.data or len({mt for _, mt in files.signal}) < 2:
        raise InputError("your own analysis needs --data, and --signal at two or more masses")
    nominal = min(files.signal, key=lambda each: abs(each[1] - PIVOT[0]))[0]
    warnings = ["the sizes of the detector's variations are typical ones: put in your own"]
    if config is None:
        first, config = _first_events(nominal, Config()), "delphes-cms"
        if not (first.experiment or first.layout == "delphes"):
            raise InputError(
                f"{nominal} does not tell its collider: give --config, such as {config}"
            )
        if not files.training:
            warnings.append(
                f"{config} is Delphes's CMS card at 13 TeV. For any other detector, add training"
            )

    def relative(name: str) -> str:
        expand(name)  # It refuses what matches no file.
        here, there, name = os.getcwd(), str(folder.resolve()), os.path.expanduser(name)
        if not os.path.exists(name):  # The folders on the way to a glob are no pattern.
            here, there = glob.escape(here), glob.escape(there)
        return os.path.relpath(os.path.join(here, name), there)

    def by_key(pairs: Sequence[tuple[Any, str]]) -> dict[Any, list[str]]:
        return {key: [relative(n) for k, n in pairs if k == key] for key, _ in pairs}

    variations = list(_variations(nominal, load_config(config)))
    backgrounds = by_key(files.background)
    table = {
        "config": config if config in PRESETS else relative(config),
        "data": list(map(relative, files.data)),
        "training": list(map(relative, files.training)),
    }
    sections = {
        "signal": [
            {"files": n, "mt": mt} for mt, n in by_key([p[::-1] for p in files.signal]).items()
        ],
        "background": [{"name": name, "files": names} for name, names in backgrounds.items()],
        "systematics": variations,
    }
    text = _HEAD + tomli_w.dumps({key: value for key, value in table.items() if value})
    for section, entries in sections.items():
        for entry in entries:
            # Under its own heading, where one can add to it
            lines = tomli_w.dumps({section: entry}).removeprefix(f"[{section}]\n")
            text += f"\n[[{section}]]\n{lines}"
    make_folder(folder)
    with replacing(folder / FILE) as temporary:
        temporary.write_text(text, "utf-8")
    if len(backgrounds) > 1:
        warnings.append("give all backgrounds but one their events, or their cross_section")
    return folder / FILE, warnings
