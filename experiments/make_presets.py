"""Recompute the normalisations that ship with the presets, for every shipped parameter.

Run it after a preset changes, or after a change of the code that moves sigma_obs. It computes only
the files that are missing, and deletes those that no preset needs; --all computes every one.
"""

import json
import sys
from pathlib import Path

import jaxme
from jaxme.api.models import load_theory
from jaxme.io.config import PRESETS
from jaxme.run.environment import configure_process
from jaxme.run.normalise import NOMINAL, cache_name, compute_ratios, compute_sigma
from jaxme.settings.parameters import SHIPPED


def main(everything):
    folder = Path(jaxme.__file__).parent / "data" / "normalisations"
    needed = []
    for preset in PRESETS:
        theory = load_theory(preset, parameters=list(SHIPPED))
        for process in theory.processes:
            path = folder / cache_name(theory.model, process)
            needed.append(path)
            if everything or not path.exists():
                arrays = {NOMINAL: compute_sigma(theory.model, process)}
                arrays |= compute_ratios(theory.model, process, theory.rows_for(process)[0])
                table = {name: array.tolist() for name, array in arrays.items()}
                path.write_text(json.dumps(table, separators=(",", ":")) + "\n")
    for path in set(folder.glob("*.json")) - set(needed):
        path.unlink()


if __name__ == "__main__":
    configure_process()
    main("--all" in sys.argv)
