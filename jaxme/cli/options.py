"""Options that several commands share. Nothing here imports JAX."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxme.settings.integration import METHODS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(dir_okay=False, path_type=Path)


def _group(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def output(what: str) -> Decorator:
    """The file that a command writes."""
    return click.option("-o", "--output", type=FILE, required=True, help=what)


def plot(default: str | None) -> Decorator:
    """Where a command draws."""
    return _group(
        click.option(
            "--plot", type=FILE, default=default, show_default=True, help="Draw to this file."
        ),
        click.option("--no-plot", is_flag=True, help="Draw nothing."),
    )


def values(what: str) -> Decorator:
    """Further parameters, each at one value."""
    return click.option(
        "--set", "values", type=(str, float), multiple=True, metavar="NAME VALUE", help=what
    )


def _silence(context: click.Context, option: click.Parameter, quiet: bool) -> None:
    if quiet:
        logging.getLogger("jaxme").setLevel(logging.WARNING)


printing = _group(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
    click.option(
        "-q", "--quiet", is_flag=True, expose_value=False, callback=_silence, help="No progress."
    ),
)
config = click.option(
    "--config",
    default="tevatron",
    show_default=True,
    metavar="PRESET_OR_FILE",
    help="tevatron or lhc, either with -v2 or -dilepton; tevatron-dilepton-v2; delphes-cms; or a "
    "TOML file.",
)
theory = click.option(
    "--theory", metavar="MODULE:NAME", help="Run this Python module, and use its jaxme.Theory."
)
seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), metavar="N", help="Random seed.")
max_events = click.option(
    "--max-events", type=click.IntRange(1), metavar="N", help="Take the first N selected events."
)
no_background = click.option(
    "--no-background", is_flag=True, help="Leave out the W + jets or Z + jets term."
)
device = click.option(
    "--device", metavar="DEVICE", help="cpu, gpu or tpu, or one of several, as in gpu:1."
)
sources = click.argument("sources", nargs=-1, required=True, metavar="EVENTS...")
reading = _group(
    config,
    max_events,
    click.option(
        "--scale-jets",
        type=float,
        default=1.0,
        metavar="K",
        help="Multiply the jets by K before the cuts.",
    ),
)
hypothesis = _group(
    click.option(
        "--mt", type=float, default=172.5, show_default=True, help="The top mass to assume."
    ),
    click.option("--kjes", type=float, default=1.0, show_default=True, help="The scale to assume."),
)
effort = _group(
    theory,
    click.option(
        "--precision",
        type=float,
        help="Target relative error of each event's integral.  [default: by its influence]",
    ),
    seed,
    no_background,
)
_varying = _group(
    click.option(
        "--parameter",
        "parameters",
        multiple=True,
        metavar="NAME",
        help="Also integrate the dependence on b_scale, resolution, delta_mt or top_width. "
        "Repeat it. The -v2 presets have fsr and jet_mass_scale in any case.",
    ),
    click.option("--method", type=click.Choice(METHODS), help="The signal integral's algorithm."),
)
workers = _group(
    click.option(
        "--jobs",
        type=click.IntRange(1, 1024),
        metavar="N",
        help="Worker processes, or threads that feed the accelerators.  "
        "[default: the cores allotted, up to 8, or one for each accelerator]",
    ),
    device,
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."
    ),
)
running = _group(
    click.option(
        "--dtype", type=click.Choice(["float32", "float64"]), help="The kernels' precision."
    ),
    workers,
)
integrating = _group(effort, _varying, running)
constraining = _group(
    click.option(
        "--fix",
        "fixed",
        type=(str, float),
        multiple=True,
        metavar="NAME VALUE",
        help="Hold a parameter at a value. Repeat it.",
    ),
    click.option(
        "--prior",
        "priors",
        type=(str, float, float),
        multiple=True,
        metavar="NAME MEAN WIDTH",
        help="A Gaussian prior on a parameter. Repeat it.",
    ),
)
fitting = _group(
    constraining,
    click.option(
        "--calibration",
        metavar="PRESET_OR_FILE",
        help="A Tevatron preset, lhc-v2, delphes-cms, or a file from 'jaxme calibrate'.",
    ),
    click.option("--fix-kjes", "fixed_kjes", type=float, metavar="K", help="Hold k_JES at K."),
    click.option(
        "--kjes-prior", type=(float, float), metavar="MEAN WIDTH", help="A Gaussian prior on k_JES."
    ),
)
