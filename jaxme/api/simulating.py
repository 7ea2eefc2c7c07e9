"""Showered samples from Pythia."""

from collections.abc import Sequence
from os import PathLike

from jaxme.checks import require, require_flag, require_number, require_whole
from jaxme.io.files import as_path
from jaxme.run.simulate import write_sample
from jaxme.simulation.request import Request


def simulate(
    output: str | PathLike[str],
    events: int,
    *,
    collider: str = "tevatron",
    process: str = "ttbar",
    mt: float | Sequence[float] = 172.5,
    seed: int = 0,
    shower_weights: bool = False,
    settings: Sequence[str] = (),
    jobs: int = 1,
) -> None:
    """Write showered events in a generic detector, with their truth and before any selection.

    It needs the extra ``pythia``. docs/simulation.md describes the sample.

    Args:
        output: The event table, in Parquet.
        events: How many to store. About 60% of top pairs pass a preset's selection.
        collider: "tevatron" or "lhc".
        process: "ttbar" for lepton + jets, "wjets", or "dilepton" for top pairs with two leptons.
        mt: The top mass in GeV, or the two ends of a flat range.
        seed: Samples with different seeds are independent.
        shower_weights: Add event weights for more and for less radiation.
        settings: Further lines for Pythia, such as "TimeShower:alphaSvalue = 0.13".
        jobs: Worker processes. The sample does not depend on them.

    >>> jaxme.simulate("showered.parquet", 20, mt=175, seed=1)
    >>> jaxme.read_events("showered.parquet")[1].read
    20
    """
    ends = list(mt) if isinstance(mt, list | tuple) else [mt]
    require(len(ends) in (1, 2), "mt", mt, "one mass, or the two ends of a range")
    lines = isinstance(settings, list | tuple) and all(isinstance(s, str) for s in settings)
    require(lines, "settings", settings, "a list of lines for Pythia")
    request = Request(
        collider=collider,
        process=process,
        mt=(require_number("mt", ends[0]), require_number("mt", ends[-1])),
        seed=require_whole("seed", seed, 0),
        shower_weights=require_flag("shower_weights", shower_weights),
        settings=tuple(settings),
    )
    count = require_whole("events", events, 1)
    write_sample(request, count, as_path("output", output), require_whole("jobs", jobs, 1, 1024))
