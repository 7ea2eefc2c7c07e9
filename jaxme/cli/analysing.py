"""The commands for a whole analysis."""

from pathlib import Path
from typing import Any

import click

from jaxme.cli import options as opt
from jaxme.cli import support

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command()
@click.argument("file", type=opt.FILE)
@click.option("-o", "--output", type=_FOLDER, required=True, help="The folder of the results.")
@click.option("--unblind", is_flag=True, help="Show the data's true mass.")
@opt.theory
@opt.workers
@opt.printing
def analyse(file: Path, output: Path, unblind: bool, **options: Any) -> None:
    """Run a whole measurement from an analysis file: calibration, systematics and a report."""
    support.start_workers_early(options)
    from jaxme.api import analysing

    theory = support.theory(options)
    with support.workers(options) as workers:
        result = analysing.analyse(file, output, unblind=unblind, theory=theory, **workers)
    support.report(options, f"{result}\nwrote {output / 'report.html'}", result.as_dict())


@click.command()
@click.argument("folder", type=_FOLDER)
@click.option("--data", multiple=True, metavar="FILES", help="Your own: a file or a quoted glob.")
@click.option(
    "--signal",
    type=(str, float),
    multiple=True,
    metavar="FILES MT",
    help="Your top pairs and their true mass. Repeat it.",
)
@click.option(
    "--background",
    type=(str, str),
    multiple=True,
    metavar="NAME FILES",
    help="Repeat it for others.",
)
@click.option("--training", multiple=True, metavar="FILES", help="To learn your detector from.")
@click.option(
    "--config",
    metavar="PRESET_OR_FILE",
    help="For your files. Those of Delphes, CMS and ATLAS get delphes-cms.",
)
@click.option(
    "--showered",
    is_flag=True,
    help="Simulate an example of the Tevatron's size with Pythia, which takes minutes.",
)
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes for Pythia.")
@opt.printing
def init(folder: Path, showered: bool, **options: Any) -> None:
    """Write an analysis file for your own files, or else an example with its samples."""
    from jaxme.analysis import example, starting

    example.check_folder(folder)
    files = starting.Files(*(options[key] for key in starting.Files._fields))
    warnings: list[str] = []
    if any(files) or options["config"]:
        if showered:
            raise click.UsageError("--showered simulates an example, so it takes no files of yours")
        path, warnings = starting.write_own(folder, files, options["config"])
    elif showered:
        path = example.write_showered(folder, options["jobs"] or support.default_cores())
    else:
        from jaxme.api.models import load_theory

        path = example.write_quick(folder, load_theory)
    text = f"wrote {path}. Run it with:\n  jaxme analyse {path} -o {folder / 'result'}"
    support.report(options, text, {"output": str(path), "warnings": warnings})
