"""The command that gives each event's probability under several hypotheses."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxme.cli import options as opt
from jaxme.cli import support

if TYPE_CHECKING:
    from jaxme.api.discriminating import Discriminated
    from jaxme.processes.theory import BoundTheory
    from jaxme.report.separation import Scores


def _theory(options: dict[str, Any]) -> "BoundTheory":
    """Of the folders, the first is the signal, and the second any background."""
    from jaxme.api.models import load_theory
    from jaxme.api.reactions import Reaction

    config = support.configuration(options)
    reactions = [Reaction.from_madgraph(folder) for folder in options["folders"]]
    names = ["signal", "background"] if config.background.enabled else ["signal"]
    roles = dict(zip(names, reactions, strict=False))
    further, values = reactions[len(roles) :], support.by_name("--set", options["values"])
    return load_theory(config, support.theory(options), values, processes=further, **roles)


def _scores(
    theory: "BoundTheory", samples: "dict[str, Discriminated]"
) -> "dict[str, dict[str, Scores]]":
    """By each other process, ln (P_signal / its P). A signal that is alone has its own ln P."""
    import numpy as np

    from jaxme.report.separation import Scores

    found: dict[str, dict[str, Scores]] = {}
    for rival in [each.name for each in theory.processes[1:]] or [""]:
        title = f"ln P(signal) / P({rival})" if rival else "ln P(signal)"
        for name, (columns, weight, _) in samples.items():
            with np.errstate(invalid="ignore"):
                values = columns["log_signal"] - columns.get(f"log_{rival}", 0)
            if weight.sum() > 0:
                found.setdefault(title, {})[name] = Scores(values[columns["selected"]], weight)
    return found


def _areas(scores: "dict[str, dict[str, Scores]]") -> list[dict[str, Any]]:
    """Under the ROC curve, of the first sample against each other one."""
    from jaxme.inference.separation import area_under_curve

    found = []
    for title, samples in scores.items():
        (name, first), *others = samples.items()
        for against, other in others:
            area = area_under_curve(first.values, other.values, (first.weight, other.weight))
            found.append({"discriminant": title, "sample": name, "against": against, "area": area})
    return found


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="SAMPLES...")
@opt.output("The table, .csv or .parquet.")
@opt.config
@click.option(
    "--madgraph",
    "folders",
    multiple=True,
    metavar="FOLDER",
    help="A hypothesis from MadGraph. Repeat it: the signal, the background, and any others.",
)
@opt.hypothesis
@opt.values("Assume this value of a further parameter. Repeat it.")
@opt.plot(None)
@opt.effort
@opt.running
@opt.printing
def discriminants(sources: tuple[str, ...], output: Path, **options: Any) -> None:
    """Write each event's ln P under every hypothesis, and draw how they separate the samples.

    Each argument is one sample, so quote a pattern of several files. The plot is beside the table
    unless --plot names another.
    """
    support.start_workers_early(options)
    import numpy as np

    from jaxme.api.discriminating import run_discriminants
    from jaxme.errors import InputError
    from jaxme.io.events.write import table_path, write_columns
    from jaxme.processes.weights import join_columns
    from jaxme.report.separation import plot_separation
    from jaxme.run.weights import Workers
    from jaxme.run.workers import Job

    support.check_output(table_path(output), *sources)
    plot = support.plot_path(options, output.with_suffix(".png"))
    if len(set(sources)) < len(sources):
        raise InputError("a sample is named twice")
    theory, given = _theory(options), (options["mt"], options["kjes"])
    with support.workers(options) as workers:
        job = Job(theory, device=workers.pop("device"))
        samples = {s: run_discriminants(job, s, given, Workers(**workers)) for s in sources}
    warnings = [f"{name}: {text}" for name, each in samples.items() for text in each.warnings]
    if not (scores := _scores(theory, samples)):
        raise InputError("\n".join(warnings) or "the events' weights do not add up to above 0")

    tables = [
        {"sample": np.full(len(each.columns["selected"]), name, object), **each.columns}
        for name, each in samples.items()
    ]
    write_columns(join_columns(tables), output)
    if plot:
        plot_separation(scores, plot)
    counts, areas = {name: len(each.weight) for name, each in samples.items()}, _areas(scores)
    lines = [f"{name}: {count} selected events" for name, count in counts.items()]
    lines += [
        "{discriminant}: {sample} against {against} has {area:.3f} under the ROC curve".format(
            **each
        )
        for each in areas
    ]
    lines.append(f"wrote {output}" + f" and {plot}" * bool(plot))
    data = {
        "output": str(output),
        "plot": plot and str(plot),
        "mt": given[0],
        "kjes": given[1],
        "selected": counts,
        "areas": areas,
        "warnings": warnings,
    }
    support.report(options, "\n".join(lines), data, theory.notes)
