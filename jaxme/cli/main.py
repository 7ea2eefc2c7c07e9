"""The ``jaxme`` command. Each subcommand imports what it needs, so that help is instant."""

import atexit
import gc
import logging
import re
import sys

import click

from jaxme._version import __version__
from jaxme.cli.analysing import analyse, init
from jaxme.cli.checking import check
from jaxme.cli.discriminating import discriminants
from jaxme.cli.measuring import demo, fit, measure, weights
from jaxme.cli.preparing import calibrate, fit_detector, generate, select
from jaxme.cli.progress import show_stage
from jaxme.cli.reconstructing import reconstruct
from jaxme.cli.simulating import simulate
from jaxme.errors import InputError
from jaxme.progress import listening
from jaxme.run.environment import configure_process

_COMMANDS = (
    demo,
    init,
    analyse,
    measure,
    select,
    weights,
    fit,
    reconstruct,
    discriminants,
    generate,
    simulate,
    fit_detector,
    calibrate,
    check,
)
#: How XLA, threads and the loader of libraries say it
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|[Oo]ut of memory|bad_alloc|can't start new thread|failed to map segment"
)
_OUT_OF_MEMORY = (
    "out of memory. Use fewer --jobs, a smaller grid or fewer events at once, or allow more. "
    "'jaxme weights' and 'jaxme analyse' keep what they have integrated"
)


@click.group(
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="jaxme")
def cli() -> None:
    """Measure the top mass and the jet energy scale with the matrix element method."""


def main() -> None:
    """Run the command line. A user's mistake ends with a message and status 2."""
    logger = logging.getLogger("jaxme")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    configure_process()
    # Importing JAX makes very many objects that are never garbage. Searching them again and again,
    # and once more at the exit, slows a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        with listening(show_stage):
            cli(prog_name="jaxme", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except InputError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2)
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(130)
    except (MemoryError, RuntimeError, ImportError) as error:
        if not (isinstance(error, MemoryError) or _NO_MEMORY.search(str(error))):
            raise
        click.echo(f"error: {_OUT_OF_MEMORY}", err=True)
        sys.exit(2)
