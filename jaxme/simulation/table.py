"""A simulated sample as blocks of the event table."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from jaxme.errors import InputError
from jaxme.io.events.further import INCOMING_COLUMNS
from jaxme.simulation.detector import MOST_JETS, NEUTRINO_COLUMNS, lepton_names, observe
from jaxme.simulation.pythia import SHOWER_WEIGHTS, collisions
from jaxme.simulation.request import BLOCK, Request

_LARGEST_SEED = 900_000_000  # of Pythia
#: About 150 collisions give one stored W + jets event.
_PATIENCE = 50_000
_REAL = pa.float32()
_PER_JET = {
    **dict.fromkeys(("pt", "eta", "phi", "mass"), _REAL),
    "btag": pa.int8(),
    "flavour": pa.int8(),
    "role": pa.string(),
    "source": pa.string(),
    **dict.fromkeys(("parton_energy", "parton_eta", "parton_phi"), _REAL),
}


def schema(request: Request) -> pa.Schema:
    """The columns of a sample."""
    leptons = lepton_names(request.leptons)
    real = [f"{name}_{part}" for name in leptons for part in ("pt", "eta", "phi")]
    real += ["met_pt", "met_phi", *(f"{name}_parton_energy" for name in leptons)]
    real += [*NEUTRINO_COLUMNS[: request.leptons], *INCOMING_COLUMNS]
    if request.process != "wjets":
        real += ["pair_pt", "true_pair_mass", "true_mt"]
    if request.shower_weights:
        real += [f"weight_{name}" for name in SHOWER_WEIGHTS]
    columns = {"event": pa.int64(), **{f"{name}_id": pa.int8() for name in leptons}}
    columns |= dict.fromkeys(real, _REAL)
    for number in range(1, MOST_JETS + 1):
        columns |= {f"jet{number}_{name}": kind for name, kind in _PER_JET.items()}
    return pa.schema(columns)


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
    """Pythia and FastJet print from C++, and standard output is for results alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def make_block(request: Request, block: int, count: int) -> pa.Table:
    """The first ``count`` events of one block. No block depends on another."""
    rng = np.random.default_rng([request.seed, block])
    mass = request.mass_of(block)
    rows: list[dict[str, object]] = []
    rejected = 0
    with _printing_to_stderr():
        for collision in collisions(request, mass, int(rng.integers(1, _LARGEST_SEED))):
            row = collision and observe(collision, rng)
            rejected = 0 if row else rejected + 1
            if row:
                rows.append({"event": block * BLOCK + len(rows), "true_mt": mass, **row})
            if len(rows) == count:
                break
            if rejected == _PATIENCE:
                raise InputError(
                    f"none of {_PATIENCE} events in a row has the leptons and jets to be stored "
                    f"with the settings {list(request.settings)}"
                )
    return pa.Table.from_pylist(rows, schema(request))
