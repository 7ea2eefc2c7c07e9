"""Reading and generating events."""

import logging
from collections.abc import Mapping, Sequence

from jaxme.api.models import ConfigSource, Square, Theory, Values, load_theory
from jaxme.checks import require, require_number, require_type, require_whole
from jaxme.detector import parameters as detector_arrays
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events
from jaxme.detector.model import TransferFn
from jaxme.errors import InputError
from jaxme.io import events as readers
from jaxme.io.config import load_config
from jaxme.io.events.sources import EventSource
from jaxme.processes.forward.mixture import MAX_EVENTS, generate_mixture
from jaxme.processes.interface import Process
from jaxme.processes.reaction import Reaction


def log_warnings(warnings: Sequence[str]) -> None:
    """For a function that returns nothing which could carry them."""
    for text in warnings:
        logging.getLogger("jaxme").warning(text)


def read_events(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
) -> tuple[Events, CutFlow]:
    """The events that pass the selection, and the cut flow with its warnings.

    Args:
        source: A path, a glob, ``Events``, a dict of arrays, a data frame, an awkward array, or a
            list of these.
        config: A ``Config``, a preset's name or a TOML file.
        scale_jets: Multiplies the jets before the cuts. The missing momentum follows.
        max_events: Stop at this many selected events.

    >>> events, cut_flow = jaxme.read_events("events.parquet", max_events=10)
    >>> events, cut_flow.selected
    (<Events: 10 events, up to 4 jets>, 10)
    """
    return readers.read_events(
        source, load_config(config), scale_jets=scale_jets, max_events=max_events
    )


def generate(
    events: int,
    config: ConfigSource = "tevatron",
    *,
    mt: float = 172.5,
    kjes: float = 1.0,
    signal_fraction: float = 1.0,
    seed: int = 0,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: Square = None,
    parameters: Values = None,
    processes: Mapping[Process, float]
    | Mapping[Reaction, float]
    | Mapping[str, float]
    | None = None,
    theory: Theory | None = None,
) -> Events:
    """Draw selected events, with their truth, from the model that the densities integrate.

    Args:
        events: How many.
        config: A ``Config``, a preset's name or a TOML file.
        mt, kjes: The true top mass in GeV and jet energy scale.
        signal_fraction: The share of top pairs. The background is what no other process takes.
        seed: The same seed gives the same events.
        transfer_fn, matrix_element_fn: Your own functions; see docs/extending.md.
        parameters: True values by name, of shipped parameters or your functions' arguments.
        processes: Your own, or the names of the theory's, each with its share of the events.
        theory: As for ``compute_weights``. Its parameters are nominal unless they are given.

    >>> jaxme.generate(20, mt=175, parameters={"b_scale": 1.02}, seed=1)
    <Events: 20 events, up to 4 jets, with truth>
    """
    require_type("processes", processes, Mapping | None, "a dict of shares by process")
    shares = {str(getattr(p, "name", p)): share for p, share in (processes or {}).items()}
    bound = load_theory(
        config,
        theory,
        {} if parameters is None else parameters,
        transfer_fn=transfer_fn,
        matrix_element_fn=matrix_element_fn,
        processes=[each for each in processes or () if not isinstance(each, str)],
    )
    further = {each.name: each for each in bound.processes[1:] if each.name != "background"}
    for name in shares:
        require(name in further, "a process", name, f"one of the theory's: {', '.join(further)}")
    signal = require_number("signal_fraction", signal_fraction, 0, 1)
    others = {further[n]: require_number(f"the share of {n}", f, 0, 1) for n, f in shares.items()}
    rest = 1 - signal - sum(others.values())
    if rest < -1e-9:
        raise InputError(f"signal_fraction and the other shares add up to {1 - rest:g}, above 1")
    heaviest = min(500, bound.config.collider.energy / 2.2)
    return generate_mixture(
        bound.model,
        count=require_whole("events", events, 1, MAX_EVENTS),
        fractions={bound.processes[0]: signal, bound.background: max(rest, 0), **others},
        mt=require_number("mt", mt, 100, heaviest),
        kjes=require_number("kjes", kjes, 0.5, 2),
        seed=require_whole("seed", seed, 0),
    )


def detector_parameters(config: ConfigSource = "tevatron") -> detector_arrays.DetectorParameters:
    """The detector's numbers as a pytree of arrays, to pass to a ``signal_density_fn``.

    Args:
        config: A ``Config``, a preset's name or a TOML file.

    >>> jaxme.detector_parameters("tevatron").jets.shape  # light or b, |eta| region, number
    (2, 4, 10)
    """
    return detector_arrays.detector_parameters(load_config(config).detector)
