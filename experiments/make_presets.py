"""Recompute the normalisations that ship with the presets.

Run it after a preset changes, or after a change of the code that moves sigma_obs.
"""

import json
from pathlib import Path

import jaxme
from jaxme.api import make_model
from jaxme.io.config import PRESETS
from jaxme.run.normalise import cache_name, compute_sigma

if __name__ == "__main__":
    folder = Path(jaxme.__file__).parent / "data" / "normalisations"
    folder.mkdir(exist_ok=True)
    tables = {
        cache_name(model, process): compute_sigma(model, process).tolist()
        for model in map(make_model, PRESETS)
        for process in ("signal", "background")
    }
    for path in folder.glob("*.json"):
        path.unlink()
    for name, table in tables.items():
        (folder / name).write_text(json.dumps(table) + "\n")
