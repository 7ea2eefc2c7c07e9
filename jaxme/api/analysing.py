"""A whole measurement from one analysis file."""

import logging
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxme.analysis import cache, combination
from jaxme.analysis.calibrating import constraints_for
from jaxme.analysis.file import read_plan
from jaxme.analysis.measurement import Findings, measure
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import Plan
from jaxme.analysis.result import AnalysisResult
from jaxme.analysis.samples import Samples, read_samples
from jaxme.api.learning import learn_detector
from jaxme.api.models import Theory, joined, make_model, read_theory
from jaxme.checks import require, require_flag
from jaxme.errors import InputError
from jaxme.inference.calibration import CutOff, free_parameters
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import as_path, make_folder
from jaxme.processes.production import require_pair_jets
from jaxme.processes.theory import shower_parameters
from jaxme.report import outputs
from jaxme.run.devices import on_device, with_float64
from jaxme.run.lock import claim
from jaxme.run.weights import ProgressFn, Workers, make_workers
from jaxme.run.workers import Job
from jaxme.settings import Config
from jaxme.settings.parameters import SHOWER_PARAMETERS

if TYPE_CHECKING:
    from distributed import Client

_MOST_WIDENINGS = 2


class _Topology(NamedTuple):
    plan: Plan
    theory: Theory
    mistakes: Mistakes


def _learned(
    given: _Topology, samples: Samples, device: str | None, workers: Workers, folder: Path
) -> tuple[Config, dict[str, Any] | None]:
    """The configuration, with the detector of any training sample, and the verdict on that.

    Its warnings join the others.
    """
    plan, theory, _ = given
    if samples.training is None:
        return plan.config, None
    events, flow = samples.training
    arrays = [array for array in vars(events).values() if array is not None]
    name = cache.digest(
        cache.theory_digest(theory.bind(plan.config)),
        config_to_dict(plan.config),
        *arrays,
    )

    def learn() -> dict[str, Any]:
        learned = learn_detector(events, plan.config, theory, workers, device)
        verdict = learned.verdict and learned.verdict.as_dict()
        config = config_to_dict(learned.config)
        return {"config": config, "verdict": verdict, "warnings": learned.warnings}

    found = cache.kept(folder / f"detector-{name}.json", learn, cache.save_json, cache.load_json)
    samples.warnings.extend(f"training: {text}" for text in (*flow.warnings, *found["warnings"]))
    return config_from_dict(found["config"]), found["verdict"]


def _measured(
    given: _Topology,
    samples: Samples,
    device: str | None,
    workers: Workers,
    folder: Path,
    blind: bool,
) -> Findings:
    """On a grid that is widened until it cuts off no fit."""
    plan, theory, _ = given
    config, verdict = _learned(given, samples, device, workers, folder)
    widenings = 0
    while True:
        try:
            job = Job(theory.bind(config).without(plan.fixed), device=device)
            return measure(plan, samples, job, workers, folder, blind, verdict)
        except CutOff as error:
            grid = None
            with suppress(InputError):
                grid = config.grid.widened(in_k=config.selection.measures_scale)
            if grid is None or widenings == _MOST_WIDENINGS:
                raise InputError(f"no measurement: {error}, with {_spans(config)}") from None
            config, widenings = replace(config, grid=grid), widenings + 1
            logging.getLogger("jaxme").info("%s, so it is widened", error)
            samples.warnings.append(f"the grid cut off a fit, and was widened to {_spans(config)}")


def _spans(config: Config) -> str:
    return f"grid.mt = {list(config.grid.mt)} and grid.kjes = {list(config.grid.kjes)}"


def _check_parameters(plan: Plan, theory: Theory) -> None:
    """Priors and true values must be those of declared parameters, within their ranges."""
    free = {p.name: p for p in free_parameters(constraints_for(plan, theory.bind(plan.config)))}
    for name, value in (pair for each in plan.signals for pair in each.parameters.items()):
        require(name in free, "a [[signal]]'s parameter", name, "one that is free, with no prior")
        low, high = free[name].low, free[name].high
        fine = low < value < high and value != free[name].nominal
        require(fine, f"a [[signal]]'s {name}", value, f"inside {low:g} to {high:g}, not nominal")


def _checked(
    path: Path, folder: Path, given: Theory | None, first: _Topology | None = None
) -> _Topology:
    """A second topology has the parameters of the ``first``, and its theory unless it names one."""
    mistakes = Mistakes(path)
    plan, theory = read_plan(path, mistakes), Theory()
    if first:
        combination.check_partner(first.plan, plan, mistakes)
        absent = set(SHOWER_PARAMETERS) - {each.name for each in shower_parameters(plan.config)}
        priors = {name: each for name, each in first.plan.priors.items() if name not in absent}
        plan = replace(plan, blind=first.plan.blind, priors=priors, fixed=first.plan.fixed)
    with mistakes.at("config"):
        make_model(plan.config)
        require_pair_jets(plan.config, "an analysis", "Use jaxme weights, calibrate and fit")
        with mistakes.at(""):
            if given and plan.theory:
                raise InputError("a theory is given, and the file names one too: give it once")
            named = read_theory(plan.theory, path.absolute().parent)
            own = given or named or (first.theory if first else None)
            theory = joined(own, parameters=first.theory.parameters if first else plan.parameters)
            if first and theory.parameters != first.theory.parameters:
                raise InputError(f"its theory has a parameter that {first.plan.path.name} lacks")
            _check_parameters(plan, theory)
    with mistakes.at(""):
        outputs.check(folder, plan)
    return _Topology(plan, theory, mistakes)


def run_analysis(
    path: Path,
    folder: Path,
    unblind: bool,
    device: str | None,
    workers: Workers,
    theory: Theory | None = None,
) -> tuple[AnalysisResult, list[Findings]]:
    """Check everything, measure, and write the folder. There are findings for each topology."""
    topologies = [_checked(path, folder, theory)]
    plan = topologies[0].plan
    if plan.dilepton and plan.config.selection.measures_scale:
        topologies.append(_checked(plan.dilepton, folder, None, topologies[0]))
    if workers.platform(device) == "tpu":
        device = device or "tpu"  # The integrals stay there, while all else moves to the CPU.
    with on_device(with_float64(workers.own_device(device))):
        near = (each for each in (folder, folder.absolute().parent) if each.is_dir())
        scratch = next(near, None)  # The system's own folder may be small, or be memory.
        samples = [read_samples(each.plan, each.mistakes, scratch) for each in topologies]
        if not plan.config.selection.measures_scale:
            samples[0].warnings.extend(combination.scale_doubts(plan))
        make_folder(folder)
        with claim(folder / outputs.RESULT, overwrite=True):
            blind = bool(plan.blind) and not unblind
            found: list[Findings] = []
            for each, own in zip(topologies, samples, strict=True):
                if found:
                    each = each._replace(plan=replace(each.plan, kjes=found[0].result.fit.kjes))
                found.append(_measured(each, own, device, workers, folder / "cache", blind))
            result = combination.combine(*found) if len(found) > 1 else found[0].result
            outputs.write(folder, result, found)
            cache.clear_progress(folder / "cache")
    return result, found


def analyse(
    file: str | PathLike[str],
    output: str | PathLike[str],
    *,
    unblind: bool = False,
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
    theory: Theory | None = None,
) -> AnalysisResult:
    """Calibrate, evaluate every variation, fit the data, and write a report.

    It needs the extra ``analysis``. Whatever an earlier run into the same folder computed is used
    again, even if that run was killed.

    Args:
        file: The analysis file, which docs/analysis.md describes. ``jaxme init`` writes one.
        output: The folder for report.html, result.json and the rest.
        unblind: Show the data's true mass, although the file has ``blind``.
        jobs, client, device: As for ``compute_weights``.
        progress_fn: Called with the events done and their total, in each of several runs.
        theory: A ``Theory``, if the file names none.

    >>> jaxme.analyse("analysis.toml", "result")
    Traceback (most recent call last):
    jaxme.errors.InputError: cannot read analysis.toml: No such file or directory
    """
    path = as_path("file", file)
    if not isinstance(output, str | PathLike):
        raise InputError(f"output must name a folder, and is {repr(output)[:60]}")
    workers = make_workers(jobs, client, progress_fn)
    unblind = require_flag("unblind", unblind)
    return run_analysis(path, Path(output), unblind, device, workers, theory)[0]
