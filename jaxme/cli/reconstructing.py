"""The command that reconstructs events."""

from pathlib import Path
from typing import Any

import click

from jaxme.cli import options as opt
from jaxme.cli import support


@click.command()
@opt.sources
@opt.output("The table, .csv or .parquet.")
@opt.reading
@opt.hypothesis
@click.option(
    "--signal-fraction",
    type=float,
    default=0.7,
    show_default=True,
    help="The share of top pairs that signal_probability assumes.",
)
@opt.effort
@opt.running
@opt.printing
def reconstruct(sources: tuple[str, ...], output: Path, **options: Any) -> None:
    """Write each selected event's likeliest jet assignment, its neutrino and its tops."""
    support.start_workers_early(options)
    from jaxme.api.models import load_theory
    from jaxme.api.reconstructing import run_reconstruction
    from jaxme.io.events.write import table_path, write_columns
    from jaxme.run.weights import Workers
    from jaxme.run.workers import Job

    support.check_output(table_path(output), *sources)
    theory = load_theory(support.configuration(options), support.theory(options), values={})
    reading = options["scale_jets"], options["max_events"]
    given = options["mt"], options["kjes"], options["signal_fraction"]
    with support.workers(options) as workers:
        job = Job(theory, device=workers.pop("device"))
        columns, flow = run_reconstruction(job, list(sources), reading, given, Workers(**workers))
    write_columns(columns, output)
    count = len(columns["event"])
    data = {"output": str(output), "events": count, "cut_flow": flow.as_dict()}
    data |= dict(zip(("mt", "kjes", "signal_fraction"), given, strict=True))
    text = f"{flow}\nassuming m_t = {given[0]:g} GeV, k = {given[1]:g} and f = {given[2]:g}, "
    text += f"wrote {count} events to {output}"
    support.report(options, text, data | {"warnings": flow.warnings})
