"""The commands that integrate and fit."""

import re
from importlib import resources
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jaxme.cli import options as opt
from jaxme.cli import support
from jaxme.errors import InputError

_DEMO_PRESET, _DEMO_MASS = "tevatron-v2", 172.5
Truth = tuple[float, float] | None


def _show(
    options: dict[str, Any],
    result: Any,
    plot: Path | None,
    weights: Any,
    truth: Truth = None,
    **more: Any,
) -> None:
    """The result is printed even if the plot then fails: it may have taken hours."""
    from jaxme.inference.result import table

    data = {**result.as_dict(), "plot": plot and str(plot), **more}
    support.report(options, table(result), data)
    if plot is not None:
        from jaxme.report.fit import plot_result

        plot_result(result, plot, weights=weights, truth=truth)
        support.say(f"drew {plot}")


def _fitting(options: dict[str, Any]) -> Any:
    """The arguments of a fit that say what is known beforehand."""
    plain = {key: options[key] for key in ("calibration", "fixed_kjes", "kjes_prior")}
    return plain | support.constraints(options)


def _measure(sources: str | list[str], options: dict[str, Any], truth: Truth = None) -> None:
    support.start_workers_early(options)
    from jaxme.api.fitting import run_measurement
    from jaxme.api.models import load_theory
    from jaxme.run.weights import Workers
    from jaxme.run.workers import Job

    config = support.configuration(options)
    theory = load_theory(config, support.theory(options), parameters=options["parameters"])
    plot = support.plot_path(options)
    reading = options["scale_jets"], options["max_events"]
    with support.workers(options) as workers:
        job = Job(theory, device=workers.pop("device"))
        found = run_measurement(job, sources, *reading, _fitting(options), Workers(**workers))
    _show(options, found.result, plot, found.weights, truth, cut_flow=found.cut_flow.as_dict())


@click.command()
@opt.reading
@opt.integrating
@opt.fitting
@opt.plot("jaxme_demo.png")
@opt.printing
def demo(**options: Any) -> None:
    """Measure the mass on the events that ship with the package.

    They are showered Tevatron events: 350 top pairs of 172.5 GeV and 150 W + jets, at k_JES = 1.
    It uses the preset tevatron-v2 and its calibration, unless you give --config, --calibration,
    --no-background, --parameter, --theory or --method.
    """
    source = click.get_current_context().get_parameter_source("config")
    choices = map(options.get, ("calibration", "no_background", "parameters", "theory", "method"))
    if source == ParameterSource.DEFAULT and options["calibration"] == _DEMO_PRESET:
        options["config"] = _DEMO_PRESET
    elif source == ParameterSource.DEFAULT and not any(choices):
        options["config"] = options["calibration"] = _DEMO_PRESET
    # The first presets' events all have four jets.
    name = "demo-v2.parquet" if options["config"] == _DEMO_PRESET else "demo.parquet"
    support.say(f"simulated events with m_t = {_DEMO_MASS} GeV, k_JES = 1 and 70% signal")
    truth = _DEMO_MASS, options["scale_jets"]
    _measure(str(resources.files("jaxme") / "data" / name), options, truth)


@click.command()
@opt.sources
@opt.reading
@opt.integrating
@opt.fitting
@opt.plot("jaxme_fit.png")
@opt.printing
def measure(sources: tuple[str, ...], **options: Any) -> None:
    """Select, integrate and fit."""
    _measure(list(sources), options)


@click.command()
@opt.sources
@opt.output("The weight file, in Parquet.")
@opt.reading
@opt.integrating
@click.option(
    "--shard", default="1/1", metavar="I/N", help="Do the I-th of N parts. 0/N is the same as N/N."
)
@click.option("--assignments", is_flag=True, help="Also store each jet assignment's density.")
@click.option(
    "--overwrite", is_flag=True, help="Replace a finished file, or another run's unfinished one."
)
@opt.printing
def weights(sources: tuple[str, ...], output: Path, shard: str, **options: Any) -> None:
    """Select and integrate. The same command resumes an interrupted run."""
    support.start_workers_early(options)
    from jaxme.api.weights import write_weights
    from jaxme.io.weights import count_statuses

    if not (parts := re.fullmatch(r"(\d{1,7})/(\d{1,7})", shard)):
        raise InputError(f"--shard {shard} is not understood: give I/N, as in 2/10")
    support.check_output(output, *sources)
    keys = ("scale_jets", "max_events", "assignments", "overwrite", "parameters")
    passed = {key: options[key] for key in keys}
    passed["theory"] = support.theory(options)
    config = support.configuration(options)
    with support.workers(options) as workers:
        flow = write_weights(
            list(sources), output, config, shard=(int(parts[1]), int(parts[2])), **passed, **workers
        )
    statuses = count_statuses(output)
    warnings = flow.warnings + [
        f"{n} event(s) have status '{s}'" for s, n in statuses.items() if s != "ok"
    ]
    data = {"output": str(output), "events": sum(statuses.values()), "status": statuses}
    text = f"{flow}\nwrote {data['events']} events to {output}"
    support.report(options, text, {**data, "cut_flow": flow.as_dict(), "warnings": warnings})


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE.parquet...")
@opt.fitting
@opt.no_background
@opt.max_events
@opt.device
@opt.plot("jaxme_fit.png")
@opt.printing
def fit(files: tuple[str, ...], **options: Any) -> None:
    """Fit stored weights, or all the shards of a run."""
    from jaxme.api import fitting
    from jaxme.io.weight_sets import open_weights

    plot = support.plot_path(options)
    support.limit_devices(options)
    passed = {key: options[key] for key in ("max_events", "device")} | _fitting(options)
    result = fitting.fit(files, background=not options["no_background"], **passed)
    # The first batch, a few thousand events, is enough for the plot of the ratio.
    first = next(open_weights(files).batches())[: options["max_events"]]
    _show(options, result, plot, None if options["no_background"] else first)
