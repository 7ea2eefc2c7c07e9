"""The commands that prepare a measurement: events, the detector and the calibration."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from jaxme.cli import options as opt
from jaxme.cli import support
from jaxme.cli.progress import ticking


@click.command()
@opt.sources
@opt.output("The event table, .csv or .parquet.")
@opt.reading
@opt.printing
def select(sources: tuple[str, ...], output: Path, **options: Any) -> None:
    """Write the selected events as a table, and print the cut flow."""
    from jaxme.io.events import read_events, write_events

    support.check_output(output, *sources)
    reading = {key: options[key] for key in ("scale_jets", "max_events")}
    events, flow = read_events(list(sources), support.configuration(options), **reading)
    write_events(events, output)
    support.report(
        options,
        f"{flow}\nwrote {len(events)} events to {output}",
        {**flow.as_dict(), "output": str(output)},
    )


@click.command()
@opt.output("The event table, .csv or .parquet.")
@click.option("--mt", type=float, default=172.5, show_default=True, help="The top mass in GeV.")
@click.option("--kjes", type=float, default=1.0, show_default=True, help="The jet energy scale.")
@click.option(
    "--events", type=int, default=1000, show_default=True, help="How many selected events."
)
@click.option(
    "--signal-fraction", type=float, default=1.0, show_default=True, help="The rest is background."
)
@opt.values("The true value of a further parameter, such as b_scale or fsr. Repeat it.")
@opt.config
@opt.theory
@opt.seed
@opt.printing
def generate(output: Path, events: int, **options: Any) -> None:
    """Draw selected events from the configured model."""
    from jaxme.api.events import generate
    from jaxme.io.events import write_events

    support.check_output(output)
    config = support.configuration(options)
    truth = {key: options[key] for key in ("mt", "kjes", "signal_fraction")}
    truth["parameters"] = support.by_name("--set", options["values"])
    given: dict[str, Any] = {"seed": config.integration.seed, "theory": support.theory(options)}
    write_events(generate(events, config, **given, **truth), output)
    support.report(
        options,
        f"wrote {events} events to {output}",
        {"output": str(output), "events": events, **truth, "warnings": []},
    )


@click.command("fit-detector")
@click.argument("sources", nargs=-1, required=True, metavar="FILES...")
@opt.output("The complete configuration, in TOML.")
@click.option(
    "--held-out",
    type=float,
    default=0.2,
    show_default=True,
    metavar="SHARE",
    help="The share of the events, up to 2,000, that only judge the result.",
)
@opt.reading
@opt.theory
@opt.workers
@opt.plot(None)
@opt.printing
def fit_detector(sources: tuple[str, ...], output: Path, **options: Any) -> None:
    """Learn the detector model from simulation with truth: its columns, GenPart or Particle.

    All else is copied from --config. The plot goes beside the output unless --plot is given.
    """
    from jaxme.api.learning import learn_detector, plot_learned
    from jaxme.api.models import joined
    from jaxme.io.config import config_to_dict, save_config
    from jaxme.io.events import read_events
    from jaxme.run.weights import make_workers

    support.check_output(output, *sources)
    config, theory = support.configuration(options), joined(support.theory(options))
    plot = support.plot_path(options, output.with_suffix(".png"))
    reading = {key: options[key] for key in ("scale_jets", "max_events")}
    events, flow = read_events(list(sources), config, **reading)
    with support.workers(options) as running:
        device = running.pop("device")
        given = theory, make_workers(**running), device, options["held_out"]
        learned = learn_detector(events, config, *given)
    save_config(learned.config, output)
    if plot is not None:
        plot_learned(learned, config, theory, plot)
    data = {
        "output": str(output),
        "plot": plot and str(plot),
        "events_used": len(learned.events) + len(learned.held_out),
        "held_out": learned.verdict and learned.verdict.as_dict(),
        "warnings": [*flow.warnings, *learned.warnings],
        "detector": config_to_dict(learned.config)["detector"],
    }
    lines = [str(learned.verdict)] if learned.verdict else []
    lines.append(f"wrote {output}" + (f" and {plot}" if plot else ""))
    support.report(options, "\n".join(lines), data)


@click.command()
@click.option(
    "--signal",
    type=(str, float, float),
    multiple=True,
    required=True,
    metavar="FILES MT K",
    help="Signal weights (a file or a quoted glob) and their true m_t and k. Repeat it.",
)
@click.option(
    "--varied",
    type=(str, float, float, str, float),
    multiple=True,
    metavar="FILES MT K NAME VALUE",
    help="Signal weights at another true value of a free parameter. Repeat it.",
)
@click.option(
    "--background",
    type=(str, float),
    multiple=True,
    metavar="FILES K",
    help="Background weights and their true k, for each k of the signal.",
)
@opt.output("The calibration, in JSON.")
@click.option(
    "--signal-fraction",
    type=float,
    help="The true fraction.  [default: 0.7 with --background, else 1]",
)
@click.option(
    "--size", type=int, default=1000, show_default=True, help="Events per experiment and channel."
)
@click.option(
    "--experiments", type=int, default=1000, show_default=True, help="Pseudo-experiments per point."
)
@click.option(
    "--fluctuate", is_flag=True, help="Draw Poisson numbers of signal and background events."
)
@opt.constraining
@opt.no_background
@opt.seed
@opt.plot(None)
@opt.printing
def calibrate(signal: Any, varied: Any, background: Any, output: Path, **options: Any) -> None:
    """Calibrate the method with pseudo-experiments on stored weights.

    The plot goes beside the output unless --plot is given.
    """
    from jaxme.api.calibrating import calibrate
    from jaxme.io.calibration import calibration_to_dict, save_calibration
    from jaxme.io.weight_sets import open_weights
    from jaxme.processes.weights import without_background
    from jaxme.report.calibration import describe, plot_calibration

    def load(entries: list[tuple[str, Any]]) -> dict[Any, Any]:
        files = defaultdict(list)
        for pattern, truth in entries:
            files[truth].append(pattern)
        pools = {truth: open_weights(patterns).load() for truth, patterns in files.items()}
        return (
            {k: without_background(v) for k, v in pools.items()}
            if options["no_background"]
            else pools
        )

    support.check_output(output, *(entry[0] for entry in signal + varied + background))
    plot = support.plot_path(options, output.with_suffix(".png"))
    pools = load([(entry[0], entry[1:]) for entry in signal + varied]), load(background)
    passed = {key: options[key] for key in ("signal_fraction", "size", "experiments", "fluctuate")}
    channels = len(next(iter(pools[0].values())).config.selection.channels)
    with ticking(total=len(pools[0]) * channels, desc="calibrating", unit=" points") as bar:
        calibration = calibrate(
            pools[0],
            pools[1],
            seed=options["seed"] or 0,
            progress_fn=lambda done, _: bar.update(done - bar.n),
            **passed,
            **support.constraints(options),
        )
    save_calibration(calibration, output)
    if plot is not None:
        plot_calibration(calibration, plot)
    text = f"{describe(calibration)}\nwrote {output}" + (f" and {plot}" if plot else "")
    support.report(options, text, {**calibration_to_dict(calibration), "output": str(output)})
