"""What the physics studies share: their options, their events and their output."""

import argparse
import json
import time
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import concatenate
from jaxme.processes.weigh import integrals
from jaxme.run.environment import configure_process

HERE = Path(__file__).resolve().parent
#: In the shipped events, identifiers from here up are W + jets.
FIRST_BACKGROUND_ID = 1000


def parser(description, quick=True):
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if quick:
        result.add_argument(
            "--quick", action="store_true", help="a tiny run, only to see that it works"
        )
    result.add_argument("--output", type=Path, default=Path("results"), metavar="DIR")
    return result


def run(main):
    """Run a study as a script, set up as the command line is."""
    configure_process()
    try:
        main()
    except jaxme.InputError as error:
        raise SystemExit(f"error: {error}") from None


def run_parts(study, parts, parser, argv):
    """Run and record those of ``parts``, functions of the options by name, that --parts names."""
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args(argv)
    return {
        name: record(options.output, f"{study}_{name}", parts[name](options))
        for name in options.parts
    }


def first_events(path, count, *, background=False, config="tevatron"):
    """The first selected events of a file, or of the shipped showered events of that process."""
    if path is not None:
        return jaxme.read_events(path, config, max_events=count)[0]
    events = jaxme.read_events(str(resources.files("jaxme") / "data" / "demo.parquet"))[0]
    return events[(events.event >= FIRST_BACKGROUND_ID) == background][:count]


def turned(events, count):
    """So many events: these, and then copies turned about the beam, which get other points.

    The points follow a coarse hash of the angles, so beyond nine copies some of them repeat.
    """
    angles = [
        key for key, values in vars(events).items() if key.endswith("_phi") and values is not None
    ]
    copies = [events]
    while len(copies) * len(events) < count:
        turn = 0.7 * len(copies)
        changes = {key: (getattr(events, key) + turn) % (2 * np.pi) for key in angles}
        copies.append(replace(events, **changes))
    return concatenate(copies)[:count]


def mixture(samples, background, count, config="tevatron"):
    """Shuffled events, 70% of them top pairs in equal parts from the files ``samples``.

    W + jets are slow to simulate, so a file that has too few is used again, turned.
    """
    samples = samples or [None]
    share = round(0.7 * count / len(samples))
    tops = concatenate([first_events(path, share, config=config) for path in samples])
    wanted = round(len(tops) * 3 / 7)
    others = turned(first_events(background, wanted, background=True, config=config), wanted)
    events = concatenate([tops, others])
    return events[np.random.default_rng(0).permutation(len(events))]


def signal_only(**integration):
    return jaxme.load_config(background={"enabled": False}, integration=integration)


def density_fn(config, process=0, **options):
    """fn(events): the engine's own result for the signal, or for process 1, the background."""
    theory = load_theory(config, **options)
    return lambda events: integrals(theory, theory.processes[process], events)


def kept_weights(path, events_fn, config, **options):
    """The weights in this file, which is made or finished first if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        jaxme.write_weights(events_fn(), path, config, **options)
    return jaxme.read_weights(path)


def cpu_time(fn):
    """The result of fn(), and the CPU seconds of all this process's threads."""
    start = time.process_time()
    return fn(), time.process_time() - start


def record(folder, name, numbers):
    """Print the numbers and write them to NAME.json."""
    folder.mkdir(parents=True, exist_ok=True)
    text = json.dumps(numbers, indent=1, default=lambda value: value.tolist())
    (folder / f"{name}.json").write_text(text + "\n")
    print(f"{name}: {text}", flush=True)
    return numbers
