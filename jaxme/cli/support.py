"""What the commands share: settings from options, workers, progress and printing."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxme.cli.progress import ticking
from jaxme.cores import available_cores
from jaxme.errors import InputError, import_extra
from jaxme.io.files import refuse_input, refuse_weight_file
from jaxme.run.children import import_ahead
from jaxme.settings import Config

if TYPE_CHECKING:
    from jaxme.api.models import Theory

_DEFAULT_JOBS = 8
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def configuration(options: dict[str, Any]) -> Config:
    """The configuration with the command line's overrides."""
    from jaxme.io.config import load_config

    keys = ("precision", "seed", "method", "dtype")
    integration = {key: options[key] for key in keys if options.get(key) is not None}
    background = {"enabled": False} if options.get("no_background") else {}
    return load_config(options["config"], integration=integration, background=background)


def theory(options: dict[str, Any]) -> "Theory | None":
    from jaxme.api.models import read_theory

    return read_theory(options["theory"], Path.cwd())


def by_name(option: str, entries: Iterable[tuple[Any, ...]]) -> dict[str, Any]:
    """The values of a repeated option that starts with a name."""
    found = {}
    for name, *values in entries:
        if name in found:
            raise InputError(f"{option} is given twice for {name}")
        found[name] = values[0] if len(values) == 1 else tuple(values)
    return found


def constraints(options: dict[str, Any]) -> dict[str, Any]:
    """The ``fixed`` and ``priors`` arguments."""
    return {
        "fixed": by_name("--fix", options["fixed"]),
        "priors": by_name("--prior", options["priors"]),
    }


def check_output(path: Path, *inputs: str) -> None:
    """Refuse, before any work is done, a file that cannot be written or must not be replaced."""
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    given = click.get_current_context().params
    refuse_input(path, [*inputs, given.get("config")])
    if "overwrite" not in given:
        refuse_weight_file(path)


def plot_path(options: dict[str, Any], default: Path | None = None) -> Path | None:
    """The checked file to draw to, if any."""
    path = None if options["no_plot"] else options["plot"] or default
    if path is not None:
        check_output(path)
        if path.suffix.lower() not in _PLOT_FORMATS:
            raise InputError(f"{path}: a plot's name must end in {', '.join(_PLOT_FORMATS)}")
    return path


def limit_devices(options: dict[str, Any]) -> None:
    """Leave the accelerators unopened if this process is to compute on none."""
    from jaxme.run.devices import keep_to_cpu

    if options.get("scheduler") or (options["device"] or "").startswith("cpu"):
        keep_to_cpu()


def default_cores() -> int:
    return min(available_cores(), _DEFAULT_JOBS)


def start_workers_early(options: dict[str, Any]) -> None:
    """Before this process imports JAX, if the work may go to processes of its own."""
    if not options["scheduler"] and (options["jobs"] or default_cores()) > 1:
        import_ahead()


def _default_jobs(device: str | None) -> int:
    """The cores, or the accelerators."""
    from jaxme.run.devices import device_names, platform_of

    if platform_of(device) == "cpu":
        return default_cores()
    return len(device_names(device))


@contextmanager
def workers(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The ``jobs``, ``client``, ``device`` and ``progress_fn`` arguments of a run."""
    limit_devices(options)
    with ExitStack() as stack:
        client = None
        bars: list[Any] = []
        if options["scheduler"]:
            if options["jobs"]:
                raise InputError(
                    "--jobs and --scheduler exclude each other: the cluster has its own workers"
                )
            distributed = import_extra("distributed", "dask", "--scheduler")
            try:
                client = stack.enter_context(distributed.Client(options["scheduler"], timeout=15))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"no Dask scheduler answers at {options['scheduler']}: {error}"
                ) from None
        jobs = options["jobs"] or (1 if client else _default_jobs(options["device"]))
        # Workers elsewhere cannot say what they are doing until their first chunk is back.
        waiting = "starting, and compiling on a first run" if client or jobs > 1 else ""

        showing = stack.enter_context(ExitStack())

        def progress_fn(done: int, total: int) -> None:
            if bars:
                bars[0].set_postfix_str("", refresh=False)
                bars[0].update(done - bars[0].n)
            else:
                style = {"desc": "integrating", "unit": " events", "smoothing": 0}
                bar = ticking(total=total, initial=done, postfix=waiting, **style)
                bars.append(showing.enter_context(bar))
            if done == total:
                showing.close()
                bars.clear()

        yield {
            "jobs": jobs,
            "client": client,
            "device": options["device"],
            "progress_fn": progress_fn,
        }


def say(text: str) -> None:
    """A line of progress."""
    logging.getLogger("jaxme").info("%s", text)


def report(
    options: dict[str, Any], text: str, data: dict[str, Any], logged: Sequence[str] = ()
) -> None:
    """Print the outcome to standard output, and warnings not yet ``logged`` to standard error."""
    for warning in data.get("warnings", ()):
        click.echo(f"warning: {warning}", err=True)
    data = data | {"warnings": [*logged, *data["warnings"]]} if logged else data
    click.echo(json.dumps(data) if options["as_json"] else text)
