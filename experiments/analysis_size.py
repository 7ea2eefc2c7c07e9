"""The time and memory of `jaxme analyse`, with each signal sample taken many times. Needs Linux.

    python experiments/analysis_size.py analysis.toml result --copies 7 70 --kill 300

The copies are hard links beside the analysis file. They share the integrals in the folder
"result" of an earlier run, so what is timed is all the rest. With --kill the first size is also
killed after so many seconds, and run again.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import physics_common as common
import tomli_w

from jaxme.io.events.sources import expand


def replicated(file, copies):
    """A new analysis file, in a folder of its own."""
    table, folder = tomllib.loads(file.read_text("utf-8")), file.parent / f"{copies}_copies"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number, signal in enumerate(table["signal"]):
        for each in expand([file.parent / name for name in np.atleast_1d(signal["files"])]):
            for copy in range(copies):
                os.link(each.path.resolve(), folder / f"{number}_{copy}_{each.path.name}")
        signal["files"] = f"{folder.name}/{number}_*"
    path = file.with_name(f"{folder.name}.toml")
    path.write_text(tomli_w.dumps(table), "utf-8")
    return path


def with_integrals_of(earlier, folder):
    shutil.rmtree(folder, ignore_errors=True)
    for each in earlier.glob("cache/integrals-*"):
        shutil.copytree(each, folder / "cache" / each.name)
    return folder


def command(file, folder):
    return [sys.executable, "-m", "jaxme", "analyse", file, "-o", folder, "--jobs", "1"]


def measured(file, folder):
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command(file, folder)).pid, 0)
    if status:
        raise SystemExit("the analysis failed")
    result = json.loads((folder / "result.json").read_text("utf-8"))
    return {
        "simulated_events": sum(flow["events_selected"] for flow in result["cut_flows"][1:]),
        "seconds": time.perf_counter() - start,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_gb": usage.ru_maxrss * 1024 / 1e9,
        **{key: result[key] for key in ("events_integrated", "mt", "mt_total_error")},
    }


def main(argv=None):
    parser = common.parser(__doc__, quick=False)
    parser.add_argument("file", type=Path)
    parser.add_argument("folder", type=Path, help="of its results")
    parser.add_argument("--copies", nargs="+", type=int, required=True)
    parser.add_argument("--kill", type=float, metavar="SECONDS")
    options = parser.parse_args(argv)
    for copies in options.copies:
        file = replicated(options.file, copies)
        folder = with_integrals_of(options.folder, file.with_suffix(".result"))
        found = measured(file, folder)
        if options.kill and copies == options.copies[0]:
            with suppress(subprocess.TimeoutExpired):
                again = command(file, with_integrals_of(options.folder, folder))
                subprocess.run(again, timeout=options.kill, check=True)
            found["after_a_kill"] = measured(file, folder)
        common.record(options.output, f"analysis_size_{copies}", found)


if __name__ == "__main__":
    common.run(main)
