"""Time this checkout against another release, in turns, so that both meet the same machine.

    git worktree add ../release 09dcb1e
    python experiments/against_release.py ../release

Each runs in a process of its own, through the public interface, on the same chunks of events. The
times are CPU seconds per event at each one's default effort, once compiled: a chunk in which a rare
event needed a further kernel is timed again. MadWeight's job asks for 1%. Its eight events are each
turned about the beam eight ways, which gives them other points, and integrated with 16 seeds. Its
true error is the r.m.s. difference at the peak from a run at 0.15%.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import physics_common as common
import tomli_w

import jaxme

CHUNK = 64
WORKER = """
import json, sys, time
from jaxme.run.environment import configure_process
configure_process()
import jax, jaxme
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: "/compile/" in event and compiled.append(seconds)
)
for line in sys.stdin:
    path, config = json.loads(line)
    for attempt in range(2):
        clock = []
        compiled.clear()
        stamp_fn = lambda done, total: clock.append(time.process_time())
        found = jaxme.compute_weights(path, config, progress_fn=stamp_fn)
        if sum(compiled) < 0.01 * (clock[-1] - clock[0]):
            break
    print(json.dumps([clock[-1] - clock[0], found.log_signal.tolist()]), flush=True)
"""


class Release:
    """A process that imports jaxme from one folder."""

    def __init__(self, folder, stack):
        self.options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder)}}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen([sys.executable, "-c", WORKER], **pipes, **self.options)
        self.process = stack.enter_context(process)

    def integrate(self, path, config):
        """CPU seconds, and the signal's logarithms."""
        print(json.dumps([str(path), str(config)]), file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline())

    def command(self, *arguments):
        """Wall seconds."""
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxme", *map(str, arguments)]
        subprocess.run(command, check=True, capture_output=True, **self.options)
        return time.perf_counter() - start


def compare(releases, events, config, folder):
    """Each one's time, and its logarithms."""
    path = folder / "events.parquet"
    jaxme.write_events(events[:2], path)
    for release in releases:
        release.integrate(path, config)
    seconds, logs = np.zeros(2), ([], [])
    for start in range(0, len(events), CHUNK):
        jaxme.write_events(events[start : start + CHUNK], path)
        for i, release in enumerate(releases):
            taken, values = release.integrate(path, config)
            seconds[i] += taken
            logs[i].extend(values)
    return {"events": len(events), **ratio(seconds / len(events))}, np.array(logs)


def ratio(seconds):
    return {"release": seconds[0], "checkout": seconds[1], "gain": seconds[0] / seconds[1]}


def mixture(releases, options, folder):
    events = common.mixture([options.sample], options.background, 10 if options.quick else 640)
    return compare(releases, events, "tevatron", folder)[0]


def data(releases, options, folder):
    """The selected events are passed on as a table, which needs no [input] settings."""
    events = jaxme.read_events(options.data, options.config)[0]
    config = folder / "data.toml"
    config.write_text(Path(options.config).read_text().partition("[input]")[0])
    return compare(releases, events, config, folder)[0]


def madweight(releases, options, folder):
    config = common.HERE / "madweight.toml"
    events = jaxme.read_events(common.HERE.parent / "tests/data/madweight_events.csv", config)[0]
    long_run = jaxme.load_config(config, integration={"precision": 0.0015, "seed": 999})
    truth = common.density_fn(long_run)(events).log_density.reshape(len(events), -1)
    turned, seeded = common.turned(events, CHUNK), folder / "seeded.toml"
    table = tomllib.loads(config.read_text())
    seconds, logs = [], []
    for seed in range(1 if options.quick else 16):
        # Not by save_config, since an earlier release does not know every key.
        table["integration"]["seed"] = seed
        seeded.write_text(tomli_w.dumps(table))
        numbers, found = compare(releases, turned, seeded, folder)
        seconds.append([numbers["release"], numbers["checkout"]])
        logs.append(found)
    misses = np.concatenate(logs, axis=1).reshape(2, -1, *truth.shape) - truth
    at_peak = misses[:, :, np.arange(len(events)), truth.argmax(axis=1)]
    true_errors = np.sqrt((at_peak**2).mean(axis=(1, 2)))
    return {"events": at_peak[0].size, **ratio(np.mean(seconds, 0)), "true_errors": true_errors}


def start_up(releases, options, folder):
    """Wall seconds of `jaxme weights` on two events, and of the demo, with warm caches."""
    events = common.HERE.parent / "jaxme/data/demo.parquet"
    output = folder / "weights.parquet"
    commands = {
        "worker": (5, "weights", events, "-o", output, "--overwrite", "--max-events", 2),
        "demo": (1, "demo", "--config", "tevatron", "--plot", folder / "demo.png"),
    }
    numbers = {}
    for name, (repeats, *arguments) in commands.items():
        for release in releases:
            release.command(*arguments, "--jobs", 1, "--max-events", 2 if repeats > 1 else 20)
        times = [
            [each.command(*arguments, "--jobs", 1) for each in releases] for _ in range(repeats)
        ]
        numbers[name] = ratio(np.median(times, axis=0))
    return numbers


def main(argv=None):
    parts = {part.__name__: part for part in (mixture, data, madweight, start_up)}
    parser = common.parser(__doc__)
    parser.add_argument("release", type=Path, help="a folder that holds that release's jaxme/")
    parser.add_argument("--sample", help="showered top pairs; the shipped ones by default")
    parser.add_argument("--background", help="showered W + jets; likewise")
    parser.add_argument("--data", help="collision data, for the part of that name")
    parser.add_argument("--config", default=common.HERE / "atlas_open_data.toml", help="for those")
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args(argv)
    if not (options.release / "jaxme" / "__init__.py").exists():
        parser.error(f"{options.release} holds no jaxme package")
    numbers = {}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        releases = [
            Release(path.resolve(), stack) for path in (options.release, common.HERE.parent)
        ]
        for name in (name for name in options.parts if options.data or name != "data"):
            found = parts[name](releases, options, folder)
            numbers[name] = common.record(options.output, f"against_release_{name}", found)
    return numbers


if __name__ == "__main__":
    common.run(main)
